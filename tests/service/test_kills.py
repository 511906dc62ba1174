import datetime
import http.client
import itertools
import random
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import streamssm as ssm
from tests.support.service import START, Api, eventually, free_port, noise, rows

pytestmark = pytest.mark.service

KILLS, SHOPS, ROWS = 100, 6, 25  # a request has so many rows for each of so many shops


def test_a_hundred_kills_under_load_lose_no_row_and_no_event(mock, stack, tmp_path):
    hook, service, done = mock(), Api(f"http://127.0.0.1:{free_port()}"), threading.Event()
    (tmp_path / "streamssm.toml").write_text(f"""
        listen = "{service.url.removeprefix("http://")}"
        webhook = [{{ url = "{hook.url}" }}]
        watch = [{{ name = "alone", keep_points = 99999 }}, {{ name = "joint", keep_points = 99999, join = ["town"] }}]
    """)
    script = Path(__file__).parents[1] / "support" / "forked_service.py"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    parent = stack.enter_context(subprocess.Popen([sys.executable, script], cwd=tmp_path, **pipes))
    acknowledged, retries = {"alone": [], "joint": []}, []

    def keep_pushing(watch):
        """Sends each request until it is acknowledged, and never again after that."""
        for number in itertools.takewhile(lambda _: not done.is_set(), itertools.count()):
            y = noise(ROWS * SHOPS, number).reshape(ROWS, SHOPS)
            y[7, number // 5 % SHOPS] += (number % 5 == 4) * random.Random(number).uniform(20, 2_000)
            lines = [row for j in range(SHOPS) for row in rows({"town": "t", "shop": str(j)}, y[:, j], number * ROWS)]
            while True:
                try:
                    service.push(watch, lines, key=str(number))
                    break
                except (OSError, http.client.HTTPException) as error:
                    retries.append(type(error))
                    assert not done.is_set() or service.is_up()
                    time.sleep(0.02)
            acknowledged[watch].append(y)

    stack.callback(parent.communicate)
    pool, rng = stack.enter_context(ThreadPoolExecutor(2)), random.Random(0)
    stack.callback(done.set)
    pushers = [pool.submit(keep_pushing, watch) for watch in acknowledged]
    for kill in range(KILLS):
        print("start", file=parent.stdin)
        if kill % 5 != 4:  # the others fall while it starts
            before = sum(map(len, acknowledged.values()))
            eventually(lambda before=before: sum(map(len, acknowledged.values())) > before + 1, 240)
        time.sleep(rng.uniform(0, 0.15))
        print("kill", file=parent.stdin)
        assert parent.stdout.readline() == "-9\n"
    print("start", file=parent.stdin)
    eventually(service.is_up)
    done.set()
    for pusher in pushers:
        pusher.result()
    assert sum(kind is not ConnectionRefusedError for kind in retries) > KILLS / 2  # requests were cut off midway

    expected = []
    for watch, blocks in acknowledged.items():
        y = np.concatenate(blocks)
        dates = [datetime.datetime.fromtimestamp(START + 60 * i, datetime.UTC) for i in range(len(y))]
        columns = {str(j): y[:, j] for j in range(SHOPS)}
        if watch == "joint":
            held, streams = service.series("watch=joint")["metrics"], {None: columns}
        else:
            held, streams = [service.series(f"watch=alone&q=shop={shop}") for shop in columns], columns
        assert [one["value"] for one in held] == y.T.tolist()
        for shop, values in streams.items():
            events = ssm.Monitor().run(values, time=dates).events
            expected += [(watch, shop or "", event.step, event.id, event.status, event.score) for event in events]
    eventually(lambda: not service.get("watches")["receivers"][0]["waiting"])
    by_id = {event["id"]: event for event in hook.events}
    assert all(by_id[event["id"]] == event for event in hook.events)
    got = [
        (e["watch"], e["labels"].get("shop", ""), e["step"], e["number"], e["status"], e["score"])
        for e in by_id.values()
    ]
    assert sorted(got) == sorted(expected) and len(expected) > 30
    print(
        f"{sum(map(len, acknowledged.values())) * ROWS * SHOPS} rows, {len(expected)} events, {len(hook.events)} sent"
    )
