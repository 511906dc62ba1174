import math
import random
import time

import numpy as np
import pytest

from tests.support.service import eventually

FAST = {"name": "w", "query": "x", "step": "100ms", "history": "40s", "delay": "0s", "min_size": 10}


def steady(t):
    return 100 + random.Random(round(t * 10)).uniform(-1, 1)


@pytest.fixture
def poll(serve, prometheus):
    return lambda **watch: serve(FAST | watch, prometheus={"url": prometheus.url + "/under/"})


def polled(service, since=None):
    """Waits until the watch has taken a time after `since`, by default now."""
    since = since or time.time()
    eventually(lambda: (((watch := service.engine.watches.get("w")) and watch.cursor) or 0) > since * 1e6 + 1e5)
    eventually(lambda: service.watch("w")["status"] == "ok")


def test_history_teaches_the_cycle_and_raises_nothing(poll, prometheus):
    now = time.time()

    def daily(t):
        return steady(t) + 30 * math.sin(2 * math.pi * t / 86_400) + 500 * (abs(now - t - 3 * 86_400) < 600)

    prometheus.series = [({"job": "a"}, daily)]
    service = poll(step="1min", history="9d", seasons=["1d"])
    eventually(lambda: service.watch("w")["status"] == "ok")
    times = sorted(t for asked in prometheus.taken for t in asked)
    assert len(times) > 9 * 1440 and set(np.diff(times)) == {60} and max(map(len, prometheus.taken)) <= 11_000
    series = service.series()
    assert not service.incidents() and abs(series["last"]["expected"] - series["last"]["value"]) < 3
    assert len(series["time"]) == 2_000 and prometheus.requests[0][0] == "/under/api/v1/query_range"


def test_a_learner_takes_its_history_in_short_pieces(poll, prometheus):
    prometheus.series = [({"job": "a"}, steady)]
    service = poll(step="1min", history="20h", model="level(0.01) + gaussian(invgamma(3)), initial=(100, 10)")
    eventually(lambda: service.watch("w")["status"] == "ok")
    assert max(map(len, prometheus.taken)) == 500 and abs(service.series()["last"]["expected"] - 100) < 1


def test_it_catches_up_after_an_outage_on_either_side(poll, prometheus):
    spikes = []
    prometheus.series = [({"job": "a"}, lambda t: steady(t) + 60 * any(0 <= t - at < 0.2 for at in spikes))]
    polled(service := poll())
    prometheus.status = 503
    eventually(lambda: service.watch("w")["error"])
    assert 'streamssm_watch_up{watch="w"} 0' in service.request("GET", "/metrics").text
    prometheus.status = 200
    polled(service)
    service.stop()
    spikes.append(time.time() + 0.1)
    time.sleep(0.6)
    polled(service := poll())
    assert np.allclose(np.diff(service.series()["time"]), 0.1, atol=1e-4)
    assert [incident["value"] > 150 for incident in service.incidents()] == [True]


def test_a_series_that_comes_later_learns_its_own_past(poll, prometheus):
    prometheus.series = [({"job": job}, steady) for job in "abcde"]
    polled(service := poll())
    born = time.time() + 0.3
    prometheus.series += [({"job": "old"}, steady), ({"job": "new"}, lambda t: steady(t) if t > born else None)]
    polled(service, born + 0.2)
    old, new, first = (service.series(f"q=job={job}")["time"] for job in ("old", "new", "a"))
    assert len(old) > 400 and new[0] - born < 0.11
    assert all(np.allclose(np.diff(times), 0.1, atol=1e-4) for times in (old, new, first))


def test_queries_shrink_until_prometheus_can_run_them(poll, prometheus):
    prometheus.series, prometheus.most_points = [({}, steady)], 60
    polled(service := poll())
    assert service.series()["rows"] > 400


def test_values_that_are_not_finite_are_missing(poll, prometheus):
    prometheus.series = [({}, lambda t: {0: "NaN", 1: "+Inf", 2: "-Inf"}.get(round(t * 10) % 10, steady(t)))]
    polled(service := poll())
    series = service.series()
    assert [value is None for value in series["value"]] == [round(t * 10) % 10 < 3 for t in series["time"]]


def test_a_stale_series_is_absent_unless_the_reply_is_partial(poll, prometheus):
    prometheus.series = [({"job": "a"}, steady), ({"job": "b"}, steady)]
    polled(service := poll(absent_after=3))
    prometheus.warnings = ["a store did not answer"]
    del prometheus.series[1]
    polled(service, time.time() + 0.5)
    assert service.watch("w")["warnings"] == prometheus.warnings and not service.incidents()
    assert 'streamssm_score{job="b"' not in service.request("GET", "/metrics").text
    prometheus.warnings = []
    (incident,) = eventually(service.incidents)
    assert (incident["kind"], incident["labels"]) == ("absent", {"job": "b"})


def test_errors_and_limits_show_in_the_watchs_health(poll, prometheus):
    prometheus.error = "parse error at char 3"
    service = poll(max_series=1, history="0s")
    assert "parse error at char 3" in eventually(lambda: service.watch("w")["error"])
    prometheus.error, prometheus.series = None, [({"job": "a"}, steady), ({"job": "b"}, steady)]
    polled(service)
    assert "max_series = 1" in service.watch("w")["warnings"][0] and service.watch("w")["series"] == 1
    service.push("w", "", status=409)


def test_joined_series_are_matched_by_their_labels(poll, prometheus):
    def memory(t):
        return steady(t + 1e5) + 60 * (t > broken)

    broken = math.inf
    for host in "ab":
        prometheus.series += [({"__name__": "cpu", "host": host}, steady)]
        prometheus.series += [({"__name__": "memory", "host": host}, memory if host == "b" else lambda t: steady(-t))]
    polled(service := poll(join=["host"]))
    prometheus.series, broken = prometheus.series[::-1], time.time()
    (incident,) = eventually(service.incidents)
    assert incident["labels"] == {"host": "b"} and incident["contributions"]["memory"] > 0.8
