import datetime
import gzip
import json
import time
from urllib.parse import quote

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

import streamssm as ssm
from streamssm.service import limits, points
from tests.support.service import START, eventually, noise, rows

ORDERS, SHOP = {"name": "orders"}, {"shop": "7"}
SPIKE = np.r_[noise(300), 160.0]


def samples(service):
    families = text_string_to_metric_families(service.request("GET", "/metrics").text)
    return [sample for family in families for sample in family.samples]


def test_values_bands_and_events_are_those_of_a_monitor(serve, mock, monkeypatch):
    monkeypatch.setattr(points, "_MOST_NEW_POINTS", 150)
    hook, y = mock(), np.r_[SPIKE, noise(99, 1)]
    for first in range(0, 400, 100):  # with a restart each time
        service = serve(ORDERS | {"keep_points": 250}, webhook=[{"url": hook.url}])
        assert service.push("orders", rows(SHOP, y[first : first + 100], first)) == {"accepted": 100}
    dates = [datetime.datetime.fromtimestamp(START + 60 * i, datetime.UTC) for i in range(400)]
    reports, series = ssm.Monitor().run(y, time=dates), service.series()
    assert series["rows"] == 400 and series["value"] == y[150:].tolist()
    assert series["time"] == [date.timestamp() for date in dates[150:]]
    for name in ("expected", "lower", "upper", "score"):
        np.testing.assert_allclose(series[name], getattr(reports, name)[150:], rtol=1e-6)
    events = eventually(lambda: "closed" in [event["status"] for event in hook.events] and hook.events)
    assert [(e["status"], e["time"], e["reason"]) for e in events] == [
        (e.status, e.time.isoformat(), e.reason) for e in reports.events
    ]
    (incident,) = service.incidents()
    assert (incident["status"], incident["recovered"], incident["labels"]) == ("closed", True, SHOP)
    assert events[0]["url"].endswith(f"/#/incidents/{incident['id']}") and events[0]["watch"] == "orders"


def test_a_request_sent_again_counts_once_even_after_a_restart(serve):
    serve(ORDERS).push("orders", rows(SHOP, [1, 2]), key="a")
    service = serve(ORDERS)
    assert service.push("orders", rows(SHOP, [1, 2]), key="a") == {"accepted": 2}
    assert "other rows" in service.push("orders", rows(SHOP, [3], 2), key="a", status=422)["error"]
    assert service.series()["value"] == [1, 2]


def test_the_ways_of_writing_a_row(serve):
    service = serve(ORDERS)
    lines = [
        '\ufeff{"labels": {"a": "1", "b": "2"}, "time": "2024-01-01T01:00:00+01:00", "value": 1}',
        '{"value": null, "labels": {"b":"2","a":"1","c":""}, "time": 1704067260.5}',
        "",
        '{"labels": {"a": "1", "b": "2"}, "time": "2024-01-01 00:02:00", "value": 3e0}',
    ]
    service.push("orders", "\r\n".join(lines) + "\r\n")
    packed = gzip.compress(b'{"labels": {"a": "1", "b": "2"}, "value": 4}')
    assert service.request("POST", "/api/v1/watches/orders/observations", packed, {"Content-Encoding": "gzip"}).json
    series = service.series()
    assert series["value"] == [1, None, 3, 4] and series["time"][:3] == [1704067200, 1704067260.5, 1704067320]
    assert abs(series["time"][3] - time.time()) < 60 and service.push("orders", "") == {"accepted": 0}


def test_a_bad_line_is_named_and_nothing_is_taken(serve):
    service, good = serve(ORDERS), json.dumps(rows(SHOP, [1])[0])
    for bad, expected in [
        ('{"value": 1', "line 3"),
        ('{"value": "1"}', "value"),
        ('{"value": true}', "value"),
        ('{"value": 1e999}', "range"),
        ('{"labels": {}}', "value"),
        ('{"value": 1, "timestamp": 5}', "timestamp"),
        ('{"value": 1, "time": 1700000000000}', "milliseconds"),
        ('{"value": 1, "time": "yesterday"}', "yesterday"),
        ('{"value": 1, "labels": {"shop": 7}}', "text"),
        ('{"value": 1, "labels": {"a b": "7"}}', "'a b'"),
        ('{"value": 1, "labels": {"a": "\\ud800"}}', "line 3"),
        ('{"value": 1, "labels": ' + "[" * 100_000, "line 3"),
        (json.dumps({"value": 1, "labels": {"a": "x" * 1025}}), "1,024"),
        (json.dumps({"value": 1, "labels": {f"a{i}": "x" for i in range(33)}}), "limit is 32"),
    ]:
        error = service.push("orders", "\n".join([good, good, bad, good]), status=400)["error"]
        assert error.startswith("line 3: ") and expected in error
    service.push("orders", b'{"value": 1, "labels": {"a": "\xff"}}', status=400)
    service.push("nothing", good, status=404)
    assert service.get("series")["total"] == 0


def test_limits_on_bodies_and_series(serve):
    service, path = serve(ORDERS | {"max_series": 2}), "/api/v1/watches/orders/observations"
    assert service.request("POST", path, None, {"Content-Length": str(limits.BODY_BYTES + 1)}).status == 413
    packed = gzip.compress(b" " * 2 * limits.BODY_BYTES)
    assert service.request("POST", path, packed, {"Content-Encoding": "gzip"}).status == 413
    three = [row for shop in "abc" for row in rows({"shop": shop}, [1])]
    assert "max_series = 2" in service.push("orders", three, status=422)["error"]
    service.push("orders", three[1:])
    assert [series["labels"]["shop"] for series in service.get("series")["series"]] == ["b", "c"]


def test_a_save_that_fails_acknowledges_nothing_and_changes_nothing(serve):
    service = serve(ORDERS)
    service.push("orders", rows(SHOP, SPIKE[:-1]))
    db = service.engine.database.writer
    db.execute("CREATE TEMP TRIGGER full BEFORE INSERT ON requests BEGIN SELECT RAISE(FAIL, 'disk is full'); END")
    assert "disk is full" in service.push("orders", rows(SHOP, SPIKE[-1:], 300), key="a", status=503)["error"]
    assert service.watch("orders")["status"] == "failing" and not service.incidents()
    db.execute("DROP TRIGGER full")
    service.push("orders", rows(SHOP, SPIKE[-1:], 300), key="a")
    assert service.series()["rows"] == 301 and [incident["step"] for incident in service.incidents()] == [300]


def test_incidents_are_newest_first_filtered_and_paged(serve):
    service = serve(ORDERS, {"name": "other"})
    for shop in (2, 0, 3, 1):
        service.push("orders", rows({"shop": f"S{shop}"}, SPIKE, shop))
    service.push("other", rows({"shop": "S4"}, np.r_[SPIKE, noise(99)], 4))

    def shops(query):
        return "".join(incident["labels"]["shop"][1] for incident in service.incidents(query))

    assert shops("") == "43210" and shops("status=closed") == "4" and shops("watch=orders&limit=2") == "32"
    assert shops(f"limit=2&before={service.get('incidents?limit=2')['next']}") == "21"
    assert shops(f"since={START + 60 * 301}&until={START + 60 * 303}") == "21"
    assert shops("q=" + quote('shop=~"S[0-2]", shop!=S1')) == "20" and shops("q=s3+ord") == "3"
    assert service.get("incidents")["next"] is None
    for query in ("limit=0", "status=red", "stat=open", "since=soon", "q=a%3D~(", "q=a%3D~(a*)*b"):
        assert service.request("GET", f"/api/v1/incidents?{query}").status == 400


def test_metrics_keep_labels_as_text(serve):
    service, odd = serve(ORDERS), 'a"} 1\nstreamssm_ready{b="\\ü'
    service.push("orders", rows({"path": odd, "watch": "mine", "__name__": "sales"}, SPIKE))
    labels = {"path": odd, "watch": "orders", "exported_watch": "mine", "metric": "sales"}
    found = {sample.name: sample.value for sample in samples(service) if sample.labels == labels}
    last = service.series()["last"]
    expected = {f"streamssm_{name}": last[name] for name in ("score", "expected", "lower", "upper")}
    assert found == pytest.approx(expected | {"streamssm_incident_open": 1})
    assert [sample.value for sample in samples(service) if sample.name == "streamssm_ready"] == [1]


def test_joined_series_have_one_incident_with_shares(serve):
    watch = {"name": "hosts", "join": ["host"]}
    service = serve(watch)
    values = {"cpu": noise(301, 1), "disk": np.r_[noise(300, 2), 160.0], "net": noise(301, 3)}
    service.push("hosts", [row for name, y in values.items() for row in rows({"host": "a", "kind": name}, y[:300])])
    service.push("hosts", [row for name in ("cpu", "gpu") for row in rows({"host": "b", "kind": name}, noise(9))])
    service = serve(watch)
    last = [row for name, y in reversed(values.items()) for row in rows({"host": "a", "kind": name}, y[300:], 300)]
    service.push("hosts", last + last[:1], status=400)
    service.push("hosts", last)
    (incident,) = service.incidents()
    assert incident["labels"] == {"host": "a"} and incident["contributions"]["disk"] > 0.8
    assert {one["name"]: one["value"] for one in service.series("q=host=a")["metrics"]} == {
        name: y.tolist() for name, y in values.items()
    }
    assert sum(sample.name == "streamssm_upper" and sample.labels["host"] == "a" for sample in samples(service)) == 3
    service.push("hosts", rows({"host": "b", "kind": "net"}, [1.0], 9))
    assert service.series("q=host=b")["joined"] == ["cpu", "gpu", "net"]


def test_a_watch_with_a_model_refuses_a_request_with_a_late_row_whole(serve):
    service = serve(ORDERS | {"model": "level(var=0.01) + gaussian(var=0.3)"})
    service.push("orders", rows(SHOP, SPIKE[:-1]))
    late = rows(SHOP, [100.0], 300) + rows(SHOP, [100.0], 5)
    assert service.push("orders", late, status=422)["error"].startswith("row 2: ")
    service.push("orders", rows(SHOP, SPIKE[-1:], 300))
    assert service.series()["rows"] == 301 and "filter" in service.incidents("status=open")[0]["reason"]


@pytest.mark.slow
def test_a_watch_learns_regimes_from_priors_and_goes_on_after_a_restart(serve):
    regimes = ", ".join(f"level(0.01) + gaussian(invgamma(3, scale={scale})) + initial(0, 1)" for scale in (2, 60))
    watch = ORDERS | {"model": f"switching([{regimes}], transition=[dirichlet([50, 1]), dirichlet([1, 9])])"}
    y = np.random.default_rng(0).normal(size=130) * np.repeat([1, 8], [120, 10])
    serve(watch).push("orders", rows(SHOP, y[:60]) + rows({"shop": "8"}, y))
    service = serve(watch)
    service.push("orders", rows(SHOP, y[60:], 60))
    assert service.series("q=shop=7")["score"] == service.series("q=shop=8")["score"]
    (incident,) = service.incidents("q=shop=7")
    assert incident["status"] == "open" and incident["step"] >= 120
    crowd = [row for shop in range(101) for row in rows({"shop": str(shop)}, [0.0], 130)]
    assert "max_series = 100" in service.push("orders", crowd, status=422)["error"]


def test_a_pause_stops_alarms_and_learning_for_the_series_that_match(serve):
    watch = ORDERS | {"absent_after": "10min"}
    pause = {"matchers": {"shop": "7"}, "start": START + 60 * 300, "end": START + 60 * 400}
    assert serve(watch).request("POST", "/api/v1/pauses", pause).status == 201
    service, y = serve(watch), np.r_[noise(300), noise(100, 1, 500), noise(20, 2)]
    service.push("orders", rows(SHOP, y) + rows({"shop": "8"}, y))
    assert not service.incidents("q=shop=7") and service.incidents("q=shop=8")
    series = service.series("q=shop=7")
    assert series["value"] == y.tolist() and max(series["expected"][300:]) < 102
    assert not serve(watch).incidents("q=shop=7")


def test_a_series_that_stays_silent_after_a_pause_is_missed(serve):
    service, end = serve(ORDERS | {"absent_after": "200ms"}), time.time() + 1
    service.request("POST", "/api/v1/pauses", {"matchers": SHOP, "end": end})
    service.push("orders", rows(SHOP, noise(50), start=time.time() - 5, step=0.1))
    assert eventually(service.incidents)[0]["kind"] == "absent" and time.time() > end


def test_pauses_are_checked_listed_and_ended(serve):
    service = serve(ORDERS)
    service.push("orders", rows(SHOP, SPIKE[:-1], start=time.time() - 300 * 60))
    for matchers in ['shop=~"[0-9]"', ['shop!="8"', {"name": "watch", "value": "orders", "isRegex": False}]]:
        made = service.request("POST", "/api/v1/pauses", {"matchers": matchers, "duration": "1h"}).json
        assert (made["series"], service.series()["status"]) == (1, "paused")
        assert service.request("DELETE", f"/api/v1/pauses/{made['id']}").json["status"] == "ended"
    for bad in [
        {"matchers": {}, "duration": "1h"},
        {"matchers": "shop", "duration": "1h"},
        {"matchers": SHOP, "end": 5},
    ]:
        assert service.request("POST", "/api/v1/pauses", bad).status == 400
    service.push("orders", [{"labels": SHOP, "value": 160.0}])
    assert len(service.incidents()) == 1 and len(service.get("pauses")["pauses"]) == 2


def test_a_silent_series_is_missed_and_then_expires(serve, mock):
    hook = mock()
    service = serve(ORDERS | {"absent_after": "300ms", "expire_after": "1s"}, webhook=[{"url": hook.url}])
    service.push("orders", rows(SHOP, noise(50), start=time.time() - 5, step=0.1))
    eventually(lambda: len(hook.events) == 2)
    assert [(event["status"], event["kind"]) for event in hook.events] == [("opened", "absent"), ("closed", "absent")]
    assert "expired" in hook.events[1]["ended"] and serve(ORDERS).get("series")["total"] == 0


def test_editing_the_file_keeps_what_still_holds(serve):
    names = ["same", "rule", "basis", "gone"]
    service = serve(*({"name": name} for name in names))
    for name in names:
        service.push(name, rows(SHOP, SPIKE if name in ("basis", "gone") else SPIKE[:-1]))
    edited = {"name": "rule", "direction": "down"}, {"name": "basis", "counter": True}, {"name": "same"}
    service = serve(*edited)
    for name in ("same", "rule"):
        service.push(name, rows(SHOP, SPIKE[-1:], 300))
    assert {one["watch"]: one["rows"] for one in service.get("series")["series"]} == {"same": 301, "rule": 301}
    statuses = {incident["watch"]: incident["status"] for incident in service.incidents()}
    assert statuses == {"same": "open", "basis": "closed", "gone": "closed"}
    service = serve(*edited, {"name": "gone"})
    assert service.series("watch=gone")["rows"] == 301 and service.incidents("watch=gone&status=open")


def test_two_services_cannot_share_a_state(serve, cli, tmp_path):
    serve(ORDERS)
    (tmp_path / "streamssm.toml").write_text('listen = "127.0.0.1:0"')
    assert "another service is using" in cli("serve").error
