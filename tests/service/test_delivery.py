import datetime
import ssl
import time

import numpy as np
import trustme

from tests.support.service import eventually, noise, rows

ORDERS, SHOP = {"name": "orders"}, {"shop": "7"}
SPIKE = np.r_[noise(300), 160.0]


def seconds(text):
    return datetime.datetime.fromisoformat(text).timestamp()


def test_an_alert_is_sent_again_while_open_and_resolved_on_recovery(serve, mock):
    manager = mock()
    settings = {"alertmanager": {"url": manager.url, "resend": "1s"}, "external_url": "https://watch.example/ssm"}
    watch = ORDERS | {"labels": {"severity": "page"}}
    serve(watch, **settings).push("orders", rows(SHOP | {"alertname": "x"}, SPIKE))
    first = eventually(lambda: manager.alerts)[0]
    service = serve(watch, **settings)
    (incident,) = service.incidents()
    assert (
        first["labels"]
        == {"alertname": "orders", "watch": "orders", "severity": "page", "exported_alertname": "x"} | SHOP
    )
    assert first["annotations"]["reason"] == incident["reason"] and manager.requests[0][0] == "/api/v2/alerts"
    assert first["generatorURL"] == f"https://watch.example/ssm/#/incidents/{incident['id']}"
    eventually(lambda: seconds(manager.alerts[-1]["endsAt"]) > seconds(first["endsAt"]) + 1)
    service.push("orders", rows(SHOP | {"alertname": "x"}, noise(99), 301))
    last = eventually(lambda: seconds(manager.alerts[-1]["endsAt"]) < time.time() and manager.alerts[-1])
    assert last["labels"] == first["labels"] and last["startsAt"] == first["startsAt"] <= last["endsAt"]


def test_a_receiver_that_is_down_or_slow_holds_up_nothing_and_misses_nothing(serve, mock):
    good, down, slow = mock(), mock(), mock()
    down.status = 500
    slow.gate.clear()
    hooks = [{"url": hook.url} for hook in (slow, down, good)]
    service = serve(ORDERS, webhook=hooks)
    for shop in "abc":
        service.push("orders", rows({"shop": shop}, SPIKE))
    eventually(lambda: len(good.events) == 3 and service.get("watches")["receivers"][1]["error"])
    assert [one["waiting"] for one in service.get("watches")["receivers"][:2]] == [3, 3]
    mended = mock()  # in place of the one that is down, at another URL
    service = serve(ORDERS, webhook=[hooks[0], {"url": mended.url}, hooks[2]])
    slow.gate.set()
    ids = [event["id"] for event in good.events[:3]]
    eventually(lambda: all({event["id"] for event in hook.events} == set(ids) for hook in (slow, mended)))
    assert [event["id"] for event in mended.events] == ids and len(set(ids)) == 3
    eventually(lambda: not any(one["waiting"] for one in service.get("watches")["receivers"]))


def test_tls_and_secrets_are_used_and_never_shown(serve, mock, prometheus, tmp_path, monkeypatch, caplog):
    authority, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    (tmp_path / "token").write_text("hunter2-token\n")
    trusted, untrusted = mock(tls=tls), mock(tls=tls)
    monkeypatch.setenv("HOOK", f"{untrusted.url}/hunter2-path")
    monkeypatch.setenv("PASSWORD", "hunter2-password")
    prometheus.error = "hunter2-password is wrong"
    service = serve(
        ORDERS,
        {"name": "polled", "query": "up"},
        prometheus={"url": prometheus.url, "username": "me", "password_env": "PASSWORD"},
        webhook=[{"url": trusted.url, "ca_file": "ca.pem", "token_file": "token"}, {"url_env": "HOOK"}],
    )
    service.push("orders", rows(SHOP, SPIKE))
    assert "not trusted" in eventually(lambda: service.get("watches")["receivers"][1]["error"])
    eventually(lambda: trusted.events and service.watch("polled")["error"])
    assert trusted.requests[0][1]["Authorization"] == "Bearer hunter2-token" and not untrusted.requests
    assert prometheus.requests[0][1]["Authorization"] == "Basic bWU6aHVudGVyMi1wYXNzd29yZA=="
    shown = [service.request("GET", path).text for path in ("/metrics", "/api/v1/watches")]
    saved = [path.read_bytes().decode("latin-1") for path in (tmp_path / "streamssm-state").glob("state.*")]
    assert "not trusted" in caplog.text and not any("hunter2" in text for text in [caplog.text, *shown, *saved])
