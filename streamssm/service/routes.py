"""The HTTP routes. Every error is JSON of the form {"error": "..."}."""

import asyncio
import sqlite3
import time
from collections.abc import Iterator, Sequence
from importlib import resources
from itertools import islice
from typing import Annotated, Literal, TypeVar

import msgspec
import numpy as np
import orjson
from aiohttp import web
from aiohttp.typedefs import Handler

from streamssm import __version__
from streamssm.core.errors import CheckpointError
from streamssm.core.types import Json, Tree
from streamssm.service import limits, pauses
from streamssm.service.config import Config
from streamssm.service.delivery import Webhook
from streamssm.service.engine import Engine
from streamssm.service.guard import HEADERS, Guard
from streamssm.service.health import log
from streamssm.service.incidents import newest_first
from streamssm.service.labels import Search
from streamssm.service.limits import Refusal
from streamssm.service.metrics import Exposition
from streamssm.service.points import recent_points
from streamssm.service.pushing import push
from streamssm.service.series import Series
from streamssm.service.times import read_time, time_text
from streamssm.service.watch import Watch

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_BAND = ("value", "expected", "lower", "upper")


class _Listing(msgspec.Struct, forbid_unknown_fields=True):
    q: str = ""
    watch: str | None = None
    limit: Annotated[int, msgspec.Meta(ge=1, le=limits.PAGE_SIZE)] = 100
    offset: Annotated[int, msgspec.Meta(ge=0, le=10**9)] = 0


class _IncidentListing(_Listing):
    status: Literal["open", "closed"] | None = None
    series: str | None = None
    since: str | None = None
    until: str | None = None
    before: str | None = None


Listing = TypeVar("Listing", bound=_Listing)


def _reply(data: Json, status: int = 200) -> web.Response:
    """orjson writes NaN and infinities as null."""
    body = orjson.dumps(data, option=orjson.OPT_SERIALIZE_NUMPY)
    return web.Response(body=body, status=status, content_type="application/json")


def _asked(request: web.Request, kind: type[Listing]) -> tuple[Listing, Search]:
    try:
        asked = msgspec.convert(dict(request.query), kind, strict=False)
        return asked, Search(asked.q)
    except ValueError as error:
        raise Refusal(400, f"{error}; the parameters are {', '.join(kind.__struct_fields__)}") from None


async def _body(request: web.Request) -> bytes:
    too_large = Refusal(413, f"the body is larger than the limit of {limits.BODY_BYTES // 2**20} MiB")
    if (request.content_length or 0) > limits.BODY_BYTES:
        raise too_large
    try:
        return await asyncio.wait_for(request.read(), limits.BODY_SECONDS)
    except web.HTTPRequestEntityTooLarge:
        raise too_large from None
    except TimeoutError:
        raise Refusal(408, f"the body did not arrive within {limits.BODY_SECONDS} seconds") from None
    except (web.RequestPayloadError, ConnectionError):
        raise Refusal(400, "the body is cut short, or is not encoded as its headers say") from None


class Routes:
    """`app` is the application to serve."""

    def __init__(self, config: Config, engine: Engine, receivers: Sequence[Webhook]) -> None:
        self._engine, self._database, self._receivers, self._guard = engine, engine.database, receivers, Guard(config)
        self._pushes: list[int] = []  # the most bytes that each one in progress can have
        self._files = {file.name: file.read_bytes() for file in resources.files(__package__).joinpath("page").iterdir()}
        self.app = web.Application(middlewares=[self._guarded], client_max_size=limits.BODY_BYTES + 1)
        self._open = self.file, self.healthz, self.readyz
        self.app.add_routes(
            [
                web.get("/", self.file),
                web.get("/page/{name}", self.file),
                web.get("/healthz", self.healthz),
                web.get("/readyz", self.readyz),
                web.get("/metrics", self.metrics),
                web.get("/api/v1/watches", self.watches),
                web.post("/api/v1/watches/{name}/observations", self.observations),
                web.get("/api/v1/incidents", self.incidents),
                web.get("/api/v1/incidents/{id}", self.incident),
                web.get("/api/v1/series", self.all_series),
                web.get("/api/v1/series/{id}", self.one_series),
                web.get("/api/v1/pauses", self.pauses),
                web.post("/api/v1/pauses", self.add_pause),
                web.delete("/api/v1/pauses/{id}", self.end_pause),
            ]
        )

    @web.middleware
    async def _guarded(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            self._guard.check_site(request)
            if request.match_info.handler not in self._open and not self._guard.has_token(request):
                raise Refusal(401, "this service needs its token, in the header Authorization: Bearer TOKEN")
            reply = await handler(request)
        except Refusal as refusal:
            reply = _reply({"error": str(refusal).encode(errors="replace").decode()}, refusal.status)
        except web.HTTPException as error:
            reply = _reply({"error": error.reason.lower()}, error.status)
            reply.headers.update({name: value for name, value in error.headers.items() if name == "Allow"})
        except (sqlite3.Error, CheckpointError) as error:
            reply = _reply({"error": f"the state cannot be used, and nothing was changed: {error}"}, 503)
        except Exception as error:
            log.error("error: %s %s failed: %r", request.method, request.path, error)
            reply = _reply({"error": "the service failed, and nothing was changed; see its log"}, 500)
        reply.headers.update(HEADERS)
        if reply.status == 401:
            reply.headers["WWW-Authenticate"] = 'Bearer realm="streamssm"'
        if reply.status in (429, 503):
            reply.headers["Retry-After"] = "1"
        return reply

    async def file(self, request: web.Request) -> web.Response:
        """The page's files hold no data. Without the token, the page comes with status 401 and asks for it."""
        name = request.match_info.get("name", "index.html")
        if name not in self._files:
            raise web.HTTPNotFound()
        status = 401 if request.path == "/" and not self._guard.has_token(request) else 200
        kind = _TYPES[name.rpartition(".")[2]]
        return web.Response(body=self._files[name], status=status, content_type=kind, charset="utf-8")

    async def healthz(self, request: web.Request) -> web.Response:
        return _reply({"status": "ok"})

    async def readyz(self, request: web.Request) -> web.Response:
        if not self._engine.ready.is_set():
            raise Refusal(503, "the state is being loaded")
        return _reply({"status": "ready"})

    async def metrics(self, request: web.Request) -> web.Response:
        def text(db: sqlite3.Connection) -> bytes:
            return Exposition(self._engine, self._receivers, [one.waiting(db) for one in self._receivers]).text()

        headers = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
        return web.Response(body=await self._database.read(text), headers=headers)

    async def watches(self, request: web.Request) -> web.Response:
        waiting = await self._database.read(lambda db: [receiver.waiting(db) for receiver in self._receivers])
        receivers = [
            {"name": receiver.name, "origin": receiver.client.origin, "waiting": count} | receiver.health.shown()
            for receiver, count in zip(self._receivers, waiting, strict=True)
        ]
        watches = []
        for name, config in self._engine.configs.items():
            watch, health = self._engine.watches.get(name), self._engine.health[name]
            fields = {key: getattr(config, key) for key in ("name", "description", "query", "join", "model", "options")}
            counts = {"series": len(watch.series) if watch else 0, "open": len(watch.incidents.open) if watch else 0}
            polled = {"step": config.step, "history": config.history} if config.query else {}
            watches.append(fields | polled | counts | {"rows": health.count} | health.shown())
        about = {"version": __version__, "time": time_text(time.time()), "ready": self._engine.ready.is_set()}
        return _reply(about | {"watches": watches, "receivers": receivers})

    async def observations(self, request: web.Request) -> web.Response:
        name, key = request.match_info["name"], request.headers.get("Idempotency-Key", "")
        if name not in self._engine.configs:
            raise Refusal(404, f"there is no watch {name!r:.100}; add it to the configuration")
        if self._engine.configs[name].query is not None:
            raise Refusal(409, f"the watch {name!r} has a query, so it takes no pushed rows")
        if len(key) > limits.IDEMPOTENCY_KEY:
            raise Refusal(400, f"the Idempotency-Key is longer than the limit of {limits.IDEMPOTENCY_KEY} characters")
        is_plain = request.content_length is not None and "Content-Encoding" not in request.headers
        size = min(request.content_length or 0, limits.BODY_BYTES) if is_plain else limits.BODY_BYTES
        if len(self._pushes) >= limits.WAITING_PUSHES or sum(self._pushes) + size > limits.WAITING_BYTES:
            raise Refusal(429, "too many pushes are in progress; send this one again")
        self._pushes.append(size)
        try:
            body = await _body(request)
            await self._engine.ready.wait()
            return _reply(await push(self._engine, name, body, key.encode(errors="surrogateescape") or None))
        finally:
            self._pushes.remove(size)

    async def incidents(self, request: web.Request) -> web.Response:
        asked, search = _asked(request, _IncidentListing)
        try:
            since, until = (None if text is None else read_time(text) for text in (asked.since, asked.until))
        except ValueError as error:
            raise Refusal(400, str(error)) from None

        def page(db: sqlite3.Connection) -> list[Tree]:
            every = newest_first(
                db,
                watch=asked.watch,
                series=asked.series,
                status=asked.status,
                since=since,
                until=until,
                before=asked.before,
            )
            found = (incident for incident in every if search.finds(incident["watch"], incident["labels"]))
            return list(islice(found, asked.offset, asked.offset + asked.limit + 1))

        found = await self._database.read(page)
        return _reply(
            {"incidents": found[: asked.limit], "next": found[-2]["id"] if len(found) > asked.limit else None}
        )

    async def incident(self, request: web.Request) -> web.Response:
        found = await self._database.read(lambda db: list(newest_first(db, id=request.match_info["id"])))
        if not found:
            raise Refusal(404, "there is no such incident")
        return _reply(found[0])

    def _every_series(self) -> Iterator[tuple[Watch, Series]]:
        return ((watch, one) for watch in list(self._engine.watches.values()) for one in list(watch.series.values()))

    async def all_series(self, request: web.Request) -> web.Response:
        """Those with an open incident come first."""
        asked, search = _asked(request, _Listing)

        def page(db: sqlite3.Connection) -> Tree:
            troubled = {id for (id,) in db.execute("SELECT series FROM incidents WHERE closed IS NULL")}
            found = [
                (watch, series)
                for watch, series in self._every_series()
                if asked.watch in (None, watch.name)
                and any(search.finds(watch.name, dict(one)) for one in series.members)
            ]
            found.sort(key=lambda pair: (pair[1].id not in troubled, pair[0].name, pair[1].labels))
            active = pauses.pauses_between(db, time.time(), time.time())
            chosen = found[asked.offset : asked.offset + asked.limit]
            return {"series": [_described(watch, series, active) for watch, series in chosen], "total": len(found)}

        await self._engine.ready.wait()
        return _reply(await self._database.read(page))

    async def one_series(self, request: web.Request) -> web.Response:
        def whole(db: sqlite3.Connection) -> Tree:
            for watch, series in self._every_series():
                if series.id == request.match_info["id"]:
                    return _charted(db, watch, series)
            raise Refusal(404, "there is no such series; it may have expired")

        await self._engine.ready.wait()
        return _reply(await self._database.read(whole))

    async def pauses(self, request: web.Request) -> web.Response:
        return _reply({"pauses": [pause.shown() for pause in await self._database.read(pauses.all_pauses)]})

    async def add_pause(self, request: web.Request) -> web.Response:
        try:
            pause = pauses.read_pause(await _body(request))
        except (ValueError, RecursionError) as error:
            example = '{"matchers": {"service": "api"}, "duration": "30min"}'
            raise Refusal(400, f"{error!s:.300}; a pause looks like {example}") from None
        await self._database.write(lambda: pauses.save_pause(self._database.writer, pause))
        count = await self._database.read(lambda db: sum(pause.covers(w.name, s) for w, s in self._every_series()))
        return _reply(pause.shown() | {"series": count}, 201)

    async def end_pause(self, request: web.Request) -> web.Response:
        ended = await self._database.write(lambda: pauses.end_pause(self._database.writer, request.match_info["id"]))
        return _reply(ended.shown())


def _described(watch: Watch, series: Series, active: Sequence[pauses.Pause]) -> Tree:
    latest = watch.points.latest.get(series.number, {}).get(0)
    now = time.time()
    is_paused = any(pause.start <= now < pause.end and pause.covers(watch.name, series) for pause in active)
    is_open = any(number == series.number for number, _ in list(watch.incidents.open))
    quiet = "learning" if not series.learnt else "paused" if is_paused else "ok" if watch.current(series) else "silent"
    return {
        "id": series.id,
        "watch": watch.name,
        "labels": dict(series.labels),
        "joined": list(series.names),
        "status": "incident" if is_open else quiet,
        "rows": watch.points.rows.get(series.number, 0),
        "last": latest
        and {"time": time_text(latest.time / 1e6), "score": latest.score}
        | {name: getattr(latest, name) for name in _BAND if not series.names},
    }


def _charted(db: sqlite3.Connection, watch: Watch, series: Series) -> Tree:
    """The description, with columns of recent values. A joint series has its values and bands under `metrics`."""
    points = recent_points(db, watch.name, series.number, len(series.members), watch.config.keep_points)
    bands = [{name: np.ascontiguousarray(own[name]) for name in _BAND} for own in points.T]
    own = [pause for pause in pauses.all_pauses(db) if pause.covers(watch.name, series)]
    shown = _described(watch, series, own) | {"pauses": [pause.shown() for pause in own]}
    shown |= {"time": points["time"][:, 0] / 1e6, "score": np.ascontiguousarray(points["score"][:, 0])}
    if not series.names:
        return shown | bands[0]
    members = zip(series.names, series.members, bands, strict=True)
    return shown | {"metrics": [{"name": name, "labels": dict(labels)} | band for name, labels, band in members]}
