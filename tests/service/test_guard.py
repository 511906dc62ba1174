import ssl

import trustme

from tests.support.service import Api

PAUSE = {"matchers": {"a": "b"}, "duration": "1h"}


def test_host_and_origin_are_checked(serve):
    service = serve(allowed_hosts=["inside.example"], external_url="https://watch.example")
    for host, status in {
        "localhost:1": 200,
        "[::1]:1": 200,
        "Inside.example:1": 200,
        "watch.example": 200,
        "other.example": 403,
        "localhost.other.example": 403,
        "other.example@localhost": 403,
        "192.0.2.1": 403,
    }.items():
        assert service.request("GET", "/api/v1/incidents", None, {"Host": host}).status == status, host
    origins = {service.url: 201, "https://watch.example": 201, "http://127.0.0.1:1": 403, "null": 403}
    for origin, status in origins.items():
        assert service.request("POST", "/api/v1/pauses", PAUSE, {"Origin": origin}).status == status, origin
    assert len(service.get("pauses")["pauses"]) == 2
    foreign = {"Sec-Fetch-Site": "cross-site"}
    assert [service.request("GET", path, None, foreign).status for path in ("/", "/api/v1/series")] == [200, 403]


def test_a_token_guards_all_data_and_can_be_changed_while_it_runs(serve, tmp_path):
    (tmp_path / "token").write_text("first-token")
    authority, tls = trustme.CA(), ssl.create_default_context()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "own.pem")
    authority.configure_trust(tls)
    service = Api(serve({"name": "orders"}, token_file="token", cert_file="own.pem").url, tls=tls)
    for path in ("/", "/metrics", "/api/v1/incidents", "/api/v1/series", "/api/v1/watches", "/page/../metrics"):
        assert service.request("GET", path, None, {"Authorization": "Bearer wrong"}).status == 401
    assert service.request("POST", "/api/v1/pauses", PAUSE).status == 401
    service.push("orders", '{"value": 1}', status=401)
    assert service.is_up("/healthz") and service.is_up("/readyz")
    service.headers = {"Authorization": "Bearer first-token"}
    assert service.is_up("/metrics")
    (tmp_path / "token").write_text("second-token")
    assert not service.is_up("/metrics")
    (tmp_path / "token").write_text("")
    assert service.request("GET", "/metrics", None, {"Authorization": "Bearer "}).status == 503


def test_the_page_is_served_under_a_strict_policy(serve):
    service = serve()
    page = service.request("GET", "/")
    assert "default-src 'none'" in page.headers["Content-Security-Policy"] and "unsafe" not in str(page.headers)
    assert service.request("GET", "/page/app.js").headers["Content-Type"].startswith("text/javascript")
    assert service.request("GET", "/page/..%2Fconfig.py").json == {"error": "not found"}
