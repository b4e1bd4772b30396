"""Upgrades that fail, and upgrades from the released charts."""

import subprocess
from pathlib import Path

import pytest
from cluster import NAME, NODE, Failed, Json, Namespace, ask, eventually, names
from echo_gateway import Gateway
from load import paying
from support import ROOT, run

RELEASED = ["df15022", "f02c8b6", "bb60cc3"]
UNCHECKED = {"upgradeCheck": {"enabled": False}}
BRIEFLY = "--timeout=6s"


def statuses(pods: list[Json], path: str) -> list[int]:
    return [ask(pod["status"]["podIP"], 8080, path).status for pod in pods]


def test_a_refused_config_fails_with_the_relays_message_and_changes_nothing(
    cluster: Namespace, gateway: Gateway
) -> None:
    cluster.secret("keys", {"token": "t"})
    cluster.deploy({})
    pods = cluster.pods()
    misnamed = {"auth": {"bearer_file": "/run/secrets/keys/tokn"}}
    for route, message in [
        ({"path": "/", "gateway": "http://gateway.example/"}, "allow_http"),
        (gateway.route("/") | misnamed, "bearer_file.*No such file"),
    ]:
        with pytest.raises(Failed, match=message):
            refused = {"config": {"routes": [route]}, "secrets": ["keys"]}
            cluster.deploy(refused, "--rollback-on-failure")
    assert names(cluster.pods()) == names(pods)
    assert statuses(cluster.replace_pods(), "/") == [200, 200]


def test_a_secret_may_come_with_the_upgrade_that_needs_it_and_is_reloaded_in_place(
    cluster: Namespace, gateway: Gateway
) -> None:
    def deploy(token: str) -> None:
        route = gateway.route("/") | {"auth": {"bearer_file": "/run/secrets/keys/a"}}
        secret = {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "keys"}}
        objects = [secret | {"stringData": {"a": token}}]
        config = {"routes": [route]}
        cluster.deploy({"config": config, "secrets": ["keys"], "extraObjects": objects})

    def token_sent_by(pod: Json) -> str:
        assert statuses([pod], "/") == [200]
        return gateway.last_headers["Authorization"].removeprefix("Bearer ")

    cluster.deploy({})
    deploy("first")
    pods = cluster.pods()
    assert [token_sent_by(pod) for pod in pods] == ["first", "first"]
    deploy("second")
    eventually("the reload", lambda: all(token_sent_by(p) == "second" for p in pods))
    assert names(cluster.pods()) == names(pods)


def test_each_pod_keeps_its_own_config_through_a_failed_rollout_and_its_undoing(
    cluster: Namespace, gateway: Gateway
) -> None:
    moved = {"config": {"routes": [gateway.route("/moved")]}}
    cluster.deploy({})
    refused = {"config": {"routes": [{"path": "/", "gateway": "nowhere"}]}}
    for broken in [moved | {"image": {"tag": "missing"}}, refused]:
        with pytest.raises(Failed):
            cluster.deploy(broken | UNCHECKED, BRIEFLY)
        pods = cluster.replace_pods()
        assert statuses(pods, "/") + statuses(pods, "/moved") == [200, 200, 404, 404]

    cluster.deploy(moved)
    assert statuses(cluster.pods(), "/moved") == [200, 200]
    cluster.helm("rollback", "relay", "1", "--wait")
    assert statuses(cluster.pods(), "/") == [200, 200]
    cluster.kubectl("rollout", "undo", f"deployment/{NAME}")
    cluster.kubectl("rollout", "status", f"deployment/{NAME}")
    assert statuses(cluster.pods(), "/moved") == [200, 200]


def test_a_config_too_large_for_an_annotation_still_works(
    cluster: Namespace, gateway: Gateway
) -> None:
    routes = [gateway.route(f"/{number:0200}") for number in range(1000)]
    cluster.deploy({"config": {"routes": routes}, "replicaCount": 1})
    assert statuses(cluster.pods(), routes[-1]["path"]) == [200]


@pytest.mark.parametrize("commit", RELEASED)
def test_a_released_chart_is_upgraded_under_load_with_its_values(
    cluster: Namespace, gateway: Gateway, commit: str, tmp_path: Path
) -> None:
    git = ["git", "-c", f"safe.directory={ROOT}", "-C", ROOT]
    if subprocess.run([*git, "cat-file", "-e", commit], check=False).returncode:
        pytest.skip(f"this checkout lacks {commit}")
    run(*git, "archive", "-o", tmp_path / "chart.tar", commit, "deploy/helm")
    run("tar", "--extract", "--file", "chart.tar", cwd=tmp_path)
    # The first chart drained for only 30 s.
    patient = {"config": {"timeouts": {"drain": "3m"}}}
    cluster.deploy(patient, chart=tmp_path / "deploy/helm/oblivious-relay")

    if commit == RELEASED[-1]:
        broken = {"config": {"routes": [gateway.route("/moved")]}} | UNCHECKED
        with pytest.raises(Failed):
            cluster.deploy(broken | {"image": {"tag": "missing"}}, BRIEFLY)
        assert statuses(cluster.replace_pods(), "/") == [200, 200]

    old = cluster.pods()
    with paying(gateway, f"http://{NODE}:{cluster.node_port()}/"):
        cluster.deploy({}, "--reuse-values")
        cluster.until_closed(old)
    assert not names(cluster.pods()) & names(old)
    cluster.deploy({}, "--reuse-values")
    assert NAME not in cluster.kubectl("get", "configmaps")


def test_a_refused_upgrade_costs_an_autoscaled_release_no_pod(
    cluster: Namespace,
) -> None:
    autoscaled = {"autoscaling": {"enabled": True, "minReplicas": 3}}
    refused = {"config": {"routes": [{"path": "/", "gateway": "nowhere"}]}}
    # As Helm 3 does it.
    cluster.deploy(autoscaled, "--server-side=false")
    eventually("the third pod", lambda: len(cluster.pods()) == 3)
    pods = names(cluster.pods())
    with pytest.raises(Failed, match="no scheme"):
        cluster.deploy(autoscaled | refused, "--rollback-on-failure")
    assert cluster.get("deployment", NAME)["spec"]["replicas"] == 3
    assert names(cluster.pods()) == pods


def test_the_check_and_the_tests_run_wherever_the_relay_does(
    cluster: Namespace,
) -> None:
    least = {"type": "Container", "min": {"cpu": "100m", "memory": "128Mi"}}
    limits = {"metadata": {"name": "least"}, "spec": {"limits": [least]}}
    cluster.apply({"apiVersion": "v1", "kind": "LimitRange"} | limits)
    cores = {"containerName": "relay", "resource": "requests.cpu"}
    variable = {"name": "CORES", "valueFrom": {"resourceFieldRef": cores}}
    values = {"replicaCount": 1, "env": [variable], "config": {"workers": "${CORES}"}}
    cluster.deploy(values)
    cluster.deploy(values)
    assert f"{NAME}-check" in cluster.helm("get", "hooks", "relay")
    cluster.helm("test", "relay")
