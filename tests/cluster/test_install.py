"""A first install, as a platform team would make and test it."""

import http.client
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml
from cluster import IMAGE, NAME, NODE, Failed, Namespace, ask, eventually
from echo_gateway import Gateway
from support import DEPLOY, exchange

TUNED = {
    "minReadySeconds": 1,
    "strategy": {"rollingUpdate": {"maxSurge": "50%"}},
    "dnsConfig": {"options": [{"name": "ndots", "value": "1"}]},
    "deploymentAnnotations": {"example.com/owner": "privacy"},
    "readinessProbe": {"periodSeconds": 1, "initialDelaySeconds": 0},
    "livenessProbe": {"failureThreshold": 6},
    "service": {"externalTrafficPolicy": "Cluster"},
    "podDisruptionBudget": {
        "minAvailable": 1,
        "unhealthyPodEvictionPolicy": "AlwaysAllow",
    },
    "networkPolicy": {"enabled": True},
}


def test_helm_test_passes_only_while_the_relay_and_its_gateway_answer(
    cluster: Namespace, gateway: Gateway
) -> None:
    profile = "pod-security.kubernetes.io/enforce=restricted"
    cluster.kubectl("label", "namespace", cluster.name, profile)
    cluster.secret("keys", {"API_KEY": "from-the-environment"})
    route = gateway.route("/") | {"headers": {"x-api-key": "${API_KEY}"}}
    values = TUNED | {"envFrom": [{"secretRef": {"name": "keys"}}]}
    cluster.deploy(values | {"config": {"routes": [route]}})
    assert ask(NODE, cluster.node_port(), "/").status == 200
    assert gateway.last_headers["X-Api-Key"] == "from-the-environment"
    cluster.deploy({}, "--reuse-values")
    assert "healthy" in cluster.helm("test", "relay", "--logs").lower()

    cluster.kubectl("scale", f"deployment/{NAME}", "--replicas=0")
    # A leaving pod still answers, and the Service falls back on it.
    eventually("no pod", lambda: not cluster.all_pods())
    with pytest.raises(Failed, match=f"cannot read http://{NAME}-status"):
        cluster.helm("test", "relay")
    gateway.shutdown()
    gateway.server_close()
    with pytest.raises(Failed, match="refused"):
        cluster.helm("test", "relay")


def test_the_plain_manifests_serve_and_keep_old_pods_on_their_own_config(
    cluster: Namespace, gateway: Gateway, pki: SimpleNamespace, tmp_path: Path
) -> None:
    copy = shutil.copytree(DEPLOY / "kubernetes", tmp_path / "my-copy")
    kustomization = yaml.safe_load((copy / "kustomization.yaml").read_text())
    kustomization["images"][0]["newName"] = IMAGE
    (copy / "kustomization.yaml").write_text(yaml.safe_dump(kustomization))

    def apply(route: dict[str, str]) -> None:
        config = yaml.safe_load((copy / "relay.yaml").read_text())
        config["timeouts"]["shutdown_delay"] = 0
        (copy / "relay.yaml").write_text(yaml.safe_dump(config | {"routes": [route]}))
        cluster.kubectl("apply", "--kustomize", copy)

    cluster.secret("oblivious-relay-tls", pki.secret)
    apply(gateway.route("/"))
    cluster.kubectl("rollout", "status", "deployment/oblivious-relay")
    apply({"path": "/", "gateway": "nowhere"})
    cluster.replace_pods()
    port = cluster.node_port("oblivious-relay")
    connection = http.client.HTTPSConnection(NODE, port, context=pki.client)
    assert exchange(connection, "/", b"sealed").body == b"sealed"
