"""Pods that come, go and change while wallets pay."""

import subprocess
from types import SimpleNamespace

from cluster import (
    NAME,
    NODE,
    TOOL_VOLUMES,
    Json,
    Namespace,
    ask,
    eventually,
    names,
    tool,
)
from echo_gateway import Gateway
from load import paying

# Asks once, and ends at the connection's GOAWAY.
IDLE_CLIENT = """
const session = require("node:http2").connect(process.argv[1]);
session.request({ ":path": "/health" }).on("response", () => console.log("served")).resume();
session.on("goaway", () => process.exit(0));
process.exitCode = 1;
"""


def metric(pod: Json, name: str) -> float:
    page = ask(pod["status"]["podIP"], 9458, "/metrics", None).body.decode()
    [line] = [
        line
        for line in page.splitlines()
        if line.startswith(f"oblivious_relay_{name} ")
    ]
    return float(line.split()[1])


def test_a_rollout_with_tls_and_shared_limits_costs_no_payment(
    cluster: Namespace, gateway: Gateway, pki: SimpleNamespace
) -> None:
    options = ["--protected-mode", "no", "--save", ""]
    valkey = tool("valkey", "/tools/bin/valkey-server", *options)
    cluster.serve("valkey", [6379], {"containers": [valkey]})
    cluster.secret("tls", pki.secret)
    cluster.secret("limits", {"secret": "s" * 64})
    redis = {"url": "redis://valkey:6379", "secret_file": "/run/secrets/limits/secret"}
    # Never reached, and so slow to refill that the client's key outlives the test.
    limits = {"per_client": {"rate": "1/s", "burst": 1000000}, "redis": redis}
    values = {"secrets": ["limits"], "tls": {"secretName": "tls"}}
    cluster.deploy(values | {"config": {"rate_limit": limits}})

    old = cluster.pods()
    with paying(gateway, f"https://{NODE}:{cluster.node_port()}/", pki.ca):
        cluster.deploy({"config": {"key_tunnels": True}}, "--reuse-values")
        cluster.until_closed(old)
    assert not names(cluster.pods()) & names(old)
    eventually("Valkey", lambda: all(metric(p, "redis_up") for p in cluster.pods()))
    keys = cluster.kubectl(
        "exec", "deploy/valkey", "--", "/tools/bin/valkey-cli", "dbsize"
    )
    # One client is one key on all four pods. Midnight doubles it.
    assert int(keys) in [1, 2]


def test_a_rollout_with_a_socks_sidecar_costs_no_payment(
    cluster: Namespace, gateway: Gateway
) -> None:
    # Like Tor, it takes a while to start, and ends at SIGTERM although it is process 1.
    script = "trap exit TERM; sleep 5; /usr/bin/microsocks -i 127.0.0.1 -p 9050 2>/dev/null & wait"
    listens = {"exec": {"command": ["nc", "127.0.0.1", "9050"]}, "periodSeconds": 1}
    probe = listens | {"failureThreshold": 60}
    socks = tool("socks", "sh", "-c", script) | {"startupProbe": probe}
    route = gateway.route("/") | {"proxy": "socks5h://127.0.0.1:9050"}
    values = {"sidecars": [socks], "extraVolumes": TOOL_VOLUMES}
    cluster.deploy(values | {"config": {"routes": [route]}})

    old = cluster.pods()
    with paying(gateway, f"http://{NODE}:{cluster.node_port()}/"):
        cluster.kubectl("rollout", "restart", f"deployment/{NAME}")
        cluster.kubectl("rollout", "status", f"deployment/{NAME}")
        cluster.until_closed(old)
    cluster.helm("test", "relay")


def test_a_leaving_pod_sends_http2_clients_away_at_once(cluster: Namespace) -> None:
    timeouts = {"shutdown_delay": "1h", "keep_alive": "1h"}
    cluster.deploy({"replicaCount": 1, "config": {"timeouts": timeouts}})
    [pod] = cluster.pods()
    url = f"http://{pod['status']['podIP']}:8080"
    client = subprocess.Popen(["node", "-e", IDLE_CLIENT, url], stdout=subprocess.PIPE)
    try:
        assert client.stdout.readline() == b"served\n"
        cluster.kubectl("scale", f"deployment/{NAME}", "--replicas=0")
        assert client.wait(30) == 0
    finally:
        client.kill()
        cluster.kubectl("delete", "pod", *names([pod]), "--now", "--wait=false")


def test_a_pod_that_is_resized_in_place_follows_its_new_limit(
    cluster: Namespace, gateway: Gateway
) -> None:
    cluster.deploy({"replicaCount": 1, "resources": {"limits": {"memory": "512Mi"}}})
    [pod] = cluster.pods()
    with paying(gateway, f"http://{NODE}:{cluster.node_port()}/"):
        for mebibytes in [1024, 256]:
            limits = f"{{limits: {{memory: {mebibytes}Mi}}}}"
            patch = f"spec: {{containers: [{{name: relay, resources: {limits}}}]}}"
            cluster.kubectl(
                "patch", "pod", *names([pod]), "--subresource=resize", "-p", patch
            )
            budget = mebibytes * 2**20 * 3 / 4
            eventually(
                "the new budget",
                lambda wanted=budget: metric(pod, "memory_budget_bytes") == wanted,
            )
    [after] = cluster.pods()
    assert after["status"]["containerStatuses"][0]["restartCount"] == 0


def test_autoscaling_is_turned_on_and_no_pod_is_lost(cluster: Namespace) -> None:
    def assert_upgrade_keeps_the_pods(*flags: str) -> None:
        pods = names(cluster.pods())
        autoscaling = {"autoscaling": {"enabled": True, "minReplicas": 3}}
        cluster.deploy(autoscaling | {"upgradeCheck": {"enabled": False}}, *flags)
        assert names(cluster.pods()) == pods

    cluster.deploy({"replicaCount": 3})
    assert_upgrade_keeps_the_pods()
    assert_upgrade_keeps_the_pods()
    # As the autoscaler does it.
    cluster.kubectl("scale", f"deployment/{NAME}", "--replicas=4")
    eventually("the fourth pod", lambda: len(cluster.pods()) == 4)
    assert_upgrade_keeps_the_pods()

    # As Helm 3 does it.
    cluster.helm("uninstall", "relay", "--wait")
    cluster.deploy({"replicaCount": 3}, "--server-side=false")
    assert_upgrade_keeps_the_pods("--server-side=false")
    assert_upgrade_keeps_the_pods("--server-side=false")
