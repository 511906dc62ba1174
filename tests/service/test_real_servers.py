"""The whole way, from an exporter through real Prometheus and the command to real Alertmanager and its receiver."""

import json
import math
import random
import shutil
import subprocess
import sys
import time
from urllib.parse import quote

import numpy as np
import pytest
from prometheus_client import CollectorRegistry, Gauge, start_http_server

from tests.support.service import Api, eventually, free_port

pytestmark = pytest.mark.service

ODD = 'shop "7"\\ü'


@pytest.fixture
def launch(stack, tmp_path):
    def run(api, ready, *command):
        log = stack.enter_context((tmp_path / "servers.log").open("a"))
        process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, stderr=log))
        stack.callback(process.kill)
        eventually(lambda: api.is_up(ready) or process.poll() is not None)
        assert process.poll() is None, (tmp_path / "servers.log").read_text()
        return process

    return run


def load_history(folder, instance, now):
    """Half an hour of latency, and nine days of a daily cycle, which is more than one range query may return."""
    rng, own = random.Random(0), f'job="app",instance="{instance}"'
    lines = ["# TYPE latency gauge"]
    for name in ("api", ODD):
        label = json.dumps(name, ensure_ascii=False)
        lines += [f"latency{{{own},service={label}}} {rng.uniform(99, 101)} {now - i / 4}" for i in range(7200, 0, -1)]
    lines.append("# TYPE visitors gauge")
    for at in range(now // 60 * 60 - 9 * 86_400, now, 60):
        lines.append(f"visitors {1000 + 300 * math.sin(2 * math.pi * at / 86_400) + rng.uniform(-5, 5)} {at}")
    (folder / "history.txt").write_text("\n".join([*lines, "# EOF\n"]), "utf-8")
    command = [
        "promtool",
        "tsdb",
        "create-blocks-from",
        "--max-block-duration=200h",
        "openmetrics",
        "history.txt",
        "data",
    ]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)


def test_an_outage_fires_an_alert_and_recovery_resolves_it(launch, mock, stack, tmp_path):
    levels, registry, rng = {"api": 100, ODD: 100}, CollectorRegistry(), random.Random(1)
    gauge = Gauge("latency", "", ["service"], registry=registry)
    for name in levels:
        gauge.labels(name).set_function(lambda name=name: levels[name] + rng.uniform(-1, 1))
    exporter, _ = start_http_server(0, "127.0.0.1", registry)
    stack.callback(exporter.server_close)
    stack.callback(exporter.shutdown)
    instance, pager = f"127.0.0.1:{exporter.server_port}", mock()
    at = {name: f"127.0.0.1:{free_port()}" for name in ("prometheus", "manager", "service")}
    prometheus, manager, service = (Api(f"http://{address}") for address in at.values())

    route = {"receiver": "pager", "group_by": ["..."], "group_wait": "0s", "group_interval": "1s"}
    receivers = [{"name": "pager", "webhook_configs": [{"url": pager.url}]}]
    (tmp_path / "manager.yml").write_text(json.dumps({"route": route, "receivers": receivers}))
    jobs = [
        {"job_name": "app", "scrape_interval": "250ms", "static_configs": [{"targets": [instance]}]},
        {
            "job_name": "own",
            "scrape_interval": "1s",
            "honor_labels": True,
            "static_configs": [{"targets": [at["service"]]}],
        },
    ]
    (tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": jobs}))
    (tmp_path / "streamssm.toml").write_text(f"""
        listen = "{at["service"]}"
        prometheus.url = "{prometheus.url}"
        alertmanager = {{ url = "{manager.url}", resend = "500ms" }}
        [[watch]]
        name = "latency"
        query = "latency"
        step = "250ms"
        history = "20min"
        direction = "up"
        min_size = 10
        [[watch]]
        name = "visitors"
        query = "last_over_time(visitors[1h])"
        history = "21d"
        [[watch]]
        name = "mistaken"
        query = "sum(latency"
    """)
    load_history(tmp_path, instance, int(time.time()))

    def start_prometheus():
        flags = "--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address={at['prometheus']}"
        return launch(prometheus, "/-/ready", "prometheus", *flags)

    def start_manager():
        flags = "--config.file=manager.yml", "--storage.path=alerts", f"--web.listen-address={at['manager']}"
        program = shutil.which("prometheus-alertmanager") or "alertmanager"
        return launch(manager, "/-/ready", program, *flags, "--cluster.listen-address=")

    def start_service():
        return launch(service, "/readyz", sys.executable, "-m", "streamssm", "serve")

    def firing():
        return manager.get("/api/v2/alerts?filter=watch%3Dlatency")

    def paged(status):
        return [alert for body in pager.taken for alert in body["alerts"] if alert["status"] == status]

    scraper, alerting, watching = start_prometheus(), start_manager(), start_service()
    eventually(lambda: all(service.watch(name)["status"] == "ok" for name in ("latency", "visitors")), 240)
    visitors = service.series("watch=visitors")
    assert np.median(np.abs(np.subtract(visitors["value"], visitors["expected"]))) < 10
    assert "parse error" in service.watch("mistaken")["error"] and not service.incidents("watch=latency")

    levels[ODD] = 400
    (alert,) = eventually(firing)
    assert alert["labels"] == {
        **{"alertname": "latency", "watch": "latency", "metric": "latency"},
        **{"job": "app", "instance": instance, "service": ODD},
    }
    incident = service.get(f"incidents/{alert['generatorURL'].rpartition('/')[2]}")
    assert alert["annotations"]["reason"] and incident["status"] == "open"
    eventually(lambda: paged("firing"))
    query = "/api/v1/query?query=" + quote('streamssm_incident_open{watch="latency"} == 1')
    assert eventually(lambda: prometheus.get(query)["data"]["result"])[0]["metric"]["service"] == ODD
    subprocess.run(["promtool", "check", "metrics"], input=service.request("GET", "/metrics").text.encode(), check=True)

    # Alertmanager forgets its alerts when it restarts, and hears of this one again.
    alerting.kill()
    alerting.wait()
    start_manager()
    assert eventually(firing)[0]["startsAt"] == alert["startsAt"]

    # The values recover while the service is down, and Prometheus is down when it comes back.
    watching.kill()
    levels[ODD] = 100
    time.sleep(2)
    scraper.terminate()
    scraper.wait()
    watching = start_service()
    eventually(lambda: service.watch("latency")["error"])
    start_prometheus()
    (closed,) = eventually(lambda: service.incidents("watch=latency&status=closed"))
    assert closed["id"] == incident["id"] and closed["recovered"]
    eventually(lambda: not firing() and paged("resolved"))
    assert set(np.diff(service.series("q=service=api")["time"])) == {0.25}
    watching.terminate()
    assert watching.wait() == 0
