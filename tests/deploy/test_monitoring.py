"""The alert rules and the dashboard."""

import json
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml
from support import (
    BINARY,
    DEPLOY,
    accepts,
    fetch,
    free_ports,
    metrics,
    run,
    total,
    wait_for,
)

ALERTS = DEPLOY / "monitoring" / "alerts.yaml"
ALERT_TESTS = Path(__file__).with_name("alerts_test.yaml")
RULES = [r for g in yaml.safe_load(ALERTS.read_text())["groups"] for r in g["rules"]]
DASHBOARD = json.loads((DEPLOY / "monitoring" / "dashboard.json").read_text())
TARGETS = [target for panel in DASHBOARD["panels"] for target in panel["targets"]]


def test_the_rules_are_valid_and_each_fires_when_it_should():
    run("promtool", "check", "rules", "--lint-fatal", ALERTS)
    run("promtool", "test", "rules", ALERT_TESTS)
    fired = {
        case["alertname"]
        for test in yaml.safe_load(ALERT_TESTS.read_text())["tests"]
        for case in test["alert_rule_test"]
        if case.get("exp_alerts")
    }
    assert fired == {rule["alert"] for rule in RULES}


def test_the_dashboards_queries_parse(tmp_path):
    rules = [
        {"record": f"query{n}", "expr": t["expr"].replace("$__rate_interval", "5m")}
        for n, t in enumerate(TARGETS)
    ]
    file = tmp_path / "rules.yaml"
    file.write_text(yaml.safe_dump({"groups": [{"name": "all", "rules": rules}]}))
    assert f"{len(TARGETS)} rules found" in run("promtool", "check", "rules", file)


@pytest.fixture
def admin_port(spawn, gateway, redis_port, pki, tmp_path):
    """A relay after one event of each kind, as labelled series appear on first use."""
    (tmp_path / "secret").write_text("s" * 64)
    tls = {"cert_file": str(pki.cert), "key_file": str(pki.key)}
    redis = {"url": f"redis://127.0.0.1:{redis_port}", "secret_file": "secret"}
    once = {"per_client": {"rate": "1/h", "burst": 1}}
    config = {
        "listen": [{"address": "127.0.0.1:0", "tls": tls}],
        "admin": {"address": "127.0.0.1:0"},
        "log": {"format": "json"},
        "limits": {
            "max_connections_per_client": 80,
            "max_in_flight": 1,
            "max_memory": "32MiB",
        },
        "rate_limit": {"redis": redis},
        "routes": [
            {"path": "/once", "gateway": gateway.url(), "rate_limit": once},
            {"path": "/down", "gateway": f"http://127.0.0.1:{free_ports(1)[0]}/"},
            {"path": "/held", "gateway": gateway.url("/held")},
            {"path": "/big", "gateway": gateway.url(), "limits": {"max_in_flight": 99}},
        ],
    }
    (tmp_path / "relay.yaml").write_text(json.dumps(config))
    relay = spawn(BINARY, "serve", "--config", tmp_path / "relay.yaml")
    port, admin = relay.port(), relay.port("admin listening")

    def status(path):
        return fetch(port, path, b"sealed", tls=pki.client).status

    assert [status("/once"), status("/once"), status("/down")] == [200, 429, 502]
    with ThreadPoolExecutor() as pool:
        held = pool.submit(status, "/held")
        wait_for("the held request", lambda: len(gateway.bodies) == 2)
        assert status("/held") == 503
        gateway.release.set()
        assert held.result() == 200
    with ExitStack() as stack:
        # Each asks for the room of a large upload, which is more than there is for all.
        head = b"POST /big HTTP/1.1\r\nhost: a\r\ncontent-length: 1000000\r\n"
        for _ in range(70):
            plain = socket.create_connection(("127.0.0.1", port))
            client = pki.client.wrap_socket(plain, server_hostname="127.0.0.1")
            stack.enter_context(client)
            client.sendall(head + b"content-type: message/ohttp-req\r\n\r\n")
        wait_for("a 503", lambda: any("memory_short" in s for s in metrics(admin)))
        for _ in range(81):
            stack.enter_context(socket.create_connection(("127.0.0.1", port)))
        wait_for("a refusal", lambda: total(admin, "connections_refused_total"))
    return admin


def test_every_metric_and_label_in_them_is_one_that_the_relay_serves(admin_port):
    live = {}
    for series in metrics(admin_port):
        pairs = re.findall(r'(\w+)="([^"]*)"', series)
        live.setdefault(series.partition("{")[0], set()).update(pairs)
    # Prometheus makes `up` itself, and adds `job` and `instance` to every series.
    live["up"] = {("job", "oblivious-relay")}

    queries = [(r["expr"], r["annotations"]["summary"]) for r in RULES]
    queries += [(t["expr"], t.get("legendFormat", "")) for t in TARGETS]
    variables = [v for v in DASHBOARD["templating"]["list"] if v["type"] == "query"]
    queries += [(v["query"], f"{{{{{v['name']}}}}}") for v in variables]
    for query, caption in queries:
        selectors = re.findall(r"\b(oblivious\w+|up)\b(?:{(.*?)})?", query)
        assert selectors, query
        used = set(re.findall(r"{{ ?(?:\$labels\.)?(\w+) ?}}", caption))
        for group in re.findall(r"\bby \((.*?)\)", query):
            used.update(group.split(", "))

        for name, matchers in selectors:
            assert name in live, query
            labels = {label for label, _ in live[name]} | {"job", "instance"}
            assert used | set(re.findall(r'(\w+)[=!]~?=?"', matchers)) <= labels, query
            assert set(re.findall(r'(\w+)="([^"]*)"', matchers)) <= live[name], query


def test_prometheus_scrapes_the_relay(admin_port, spawn, tmp_path):
    job = {
        "job_name": "oblivious-relay",
        "scrape_interval": "1s",
        "static_configs": [{"targets": [f"127.0.0.1:{admin_port}"]}],
    }
    (tmp_path / "prometheus.yaml").write_text(json.dumps({"scrape_configs": [job]}))
    [port] = free_ports(1)
    spawn(
        "prometheus",
        f"--config.file={tmp_path / 'prometheus.yaml'}",
        f"--storage.tsdb.path={tmp_path / 'data'}",
        f"--web.listen-address=127.0.0.1:{port}",
    )
    wait_for(
        "Prometheus", lambda: accepts(port) and fetch(port, "/-/ready").status == 200
    )

    def first_scrape():
        answer = json.loads(fetch(port, "/api/v1/targets").body)
        return [t for t in answer["data"]["activeTargets"] if t["health"] != "unknown"]

    [target] = wait_for("the first scrape", first_scrape)
    assert (target["health"], target["lastError"]) == ("up", "")
