"""The service, and stand-ins for the servers around it. Everything listens on 127.0.0.1, on ports that are free."""

import asyncio
import concurrent.futures
import http.client
import json
import socket
import threading
import time
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import numpy as np

from streamssm.service.config import config_of
from streamssm.service.server import serving

START = 1_700_000_040  # a whole minute


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def eventually(find, seconds=120):
    """The first true result. The limit allows for compiling."""
    deadline = time.monotonic() + seconds
    while not (found := find()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.03)
    return found


def noise(n, seed=0, level=100.0):
    """Bounded, so that nothing in it is strange."""
    return level + np.random.default_rng(seed).uniform(-1, 1, n)


def rows(labels, values, first=0, start=START, step=60):
    return [{"labels": labels, "time": start + (first + i) * step, "value": v} for i, v in enumerate(list(values))]


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    text: str

    @property
    def json(self):
        return json.loads(self.text)


class Api:
    def __init__(self, url, headers=None, tls=None):
        self.url, self.headers, self.tls = url, headers or {}, tls

    def request(self, method, path, body=None, headers=None):
        address = urlsplit(self.url).netloc
        if self.tls:
            connection = http.client.HTTPSConnection(address, timeout=120, context=self.tls)
        else:
            connection = http.client.HTTPConnection(address, timeout=120)
        try:
            body = json.dumps(body) if isinstance(body, dict) else body
            connection.request(method, path, body, self.headers | (headers or {}))
            reply = connection.getresponse()
            return Reply(reply.status, reply.headers, reply.read().decode())
        finally:
            connection.close()

    def get(self, path):
        reply = self.request("GET", path if path.startswith("/") else f"/api/v1/{path}")
        assert reply.status == 200, reply.text
        return reply.json

    def is_up(self, path="/readyz"):
        try:
            return self.request("GET", path).status == 200
        except (OSError, http.client.HTTPException):
            return False

    def push(self, watch, lines, key=None, status=200):
        body = lines if isinstance(lines, str | bytes) else "\n".join(map(json.dumps, lines))
        body = body.encode() if isinstance(body, str) else body
        reply = self.request("POST", f"/api/v1/watches/{watch}/observations", body, key and {"Idempotency-Key": key})
        assert reply.status == status, reply.text
        return reply.json

    def incidents(self, query=""):
        return self.get(f"incidents?{query}")["incidents"]

    def series(self, query=""):
        """The one series that matches, with its values."""
        (found,) = self.get(f"series?{query}")["series"]
        return self.get(f"series/{found['id']}")

    def watch(self, name):
        return next(watch for watch in self.get("watches")["watches"] if watch["name"] == name)


class Running(Api):
    """The service in a thread of this process."""

    def __init__(self, folder, **settings):
        config, started = config_of({"listen": "127.0.0.1:0"} | settings, folder), concurrent.futures.Future()

        async def run():
            try:
                async with serving(config) as service:
                    started.set_result((service, asyncio.get_running_loop(), stopping := asyncio.Event()))
                    await stopping.wait()
            except Exception as error:
                started.set_exception(error)

        self._thread = threading.Thread(target=lambda: asyncio.run(run()))
        self._thread.start()
        service, self._loop, self._stopping = started.result()
        self.engine = service.engine
        super().__init__(service.url)

    def stop(self):
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._stopping.set)
            self._thread.join()


class Mock:
    """A server that notes each POST. While `status` is not 200 it refuses, and while `gate` is clear it hangs."""

    def __init__(self, tls=None):
        self.status, self.gate, self.requests, self.taken = 200, threading.Event(), [], []
        self.gate.set()
        mock = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body = self.rfile.read(size := int(self.headers["Content-Length"]))
                if len(body) < size:  # the sender was killed
                    return
                mock.requests.append((self.path, self.headers))
                mock.gate.wait()
                status, reply = mock.answer(body) if mock.status == 200 else (mock.status, {})
                self.send_response(status)
                self.send_header("Content-Length", str(len(data := json.dumps(reply).encode())))
                self.end_headers()
                self.wfile.write(data)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.handle_error = lambda *_: None
        if tls:
            self._server.socket = tls.wrap_socket(self._server.socket, server_side=True)
        self.url = f"http{'s' * bool(tls)}://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def answer(self, body):
        self.taken.append(json.loads(body))
        return 200, {}

    @property
    def events(self):
        return [event for body in list(self.taken) for event in body["events"]]

    @property
    def alerts(self):
        return [alert for body in list(self.taken) for alert in body]

    def stop(self):
        self.gate.set()
        self._server.shutdown()
        self._server.server_close()


class MockPrometheus(Mock):
    """Answers range queries from `series`: pairs of labels and a function of time, which gives None for no sample."""

    def __init__(self, tls=None):
        self.series, self.warnings, self.most_points, self.error = [], [], 11_000, None
        super().__init__(tls)

    def answer(self, body):
        form = dict(parse_qsl(body.decode()))
        start, end, step = (round(1000 * float(form[name])) for name in ("start", "end", "step"))
        times = [at / 1000 for at in range(start, end + 1, step)]
        if self.error or len(times) > self.most_points:
            return 422, {"status": "error", "errorType": "execution", "error": self.error or "too many samples"}
        self.taken.append(times)
        result = [
            {"metric": labels, "values": values}
            for labels, at in self.series
            if (values := [[t, str(value)] for t in times if (value := at(t)) is not None])
        ]
        data = {"resultType": "matrix", "result": result}
        return 200, {"status": "success", "data": data, "warnings": self.warnings}
