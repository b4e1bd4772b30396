"""The values that platform teams set."""

import json
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

import helm_python as helm
import pytest
import yaml
from chart import CHART, MANUAL, Release, annotations
from support import DEPLOY
from test_chart import EVERY_OPTION, ROUTES, values

VALIDATE_ROUTE = """
import { HTTPRoute } from "@kubernetes-models/gateway-api/gateway.networking.k8s.io/v1/HTTPRoute";
new HTTPRoute(JSON.parse(process.argv[1])).validate();
"""


def fits_gateway_api(route: dict[str, Any]) -> bool:
    command = ["node", "--input-type=module", "-e", VALIDATE_ROUTE, json.dumps(route)]
    folder = os.environ["GATEWAY_API_MODELS"]
    return subprocess.run(command, cwd=folder, check=False).returncode == 0


@pytest.mark.parametrize("given", [EVERY_OPTION, MANUAL[1]])
def test_the_http_route_fits_its_schema_and_leads_to_the_service(
    given: dict[str, Any],
) -> None:
    release = Release(given)
    route, name = (
        release.one("HTTPRoute"),
        release.one("Deployment")["metadata"]["name"],
    )
    [service] = [s for s in release.all("Service") if s["metadata"]["name"] == name]
    [rule] = route["spec"]["rules"]
    assert rule["backendRefs"] == [
        {"name": name, "port": service["spec"]["ports"][0]["port"]}
    ]
    assert fits_gateway_api(route)
    rule["timeouts"]["request"] = "soon"
    assert not fits_gateway_api(route)


@pytest.mark.parametrize(
    ("config", "wait", "drain"),
    [
        ({}, 190, 180),
        ({"timeouts": {"response_head": "5m"}}, 310, 300),
        ({"routes": [ROUTES[0] | {"timeouts": {"response_head": "10min"}}]}, 610, 600),
        ({"timeouts": {"response_head": "5m", "drain": 20}}, 310, 20),
        ({"timeouts": {"response_head": "${SLOW}"}}, 190, 180),
    ],
)
def test_waits_follow_the_slowest_route(
    config: dict[str, Any], wait: int, drain: int
) -> None:
    fronts = {key: EVERY_OPTION[key] for key in ["ingress", "httpRoute"]}
    release = Release(values(config | {"trusted_proxies": ["192.0.2.1"]}, **fronts))
    annotations = release.one("Ingress")["metadata"]["annotations"]
    assert annotations["nginx.ingress.kubernetes.io/proxy-read-timeout"] == str(wait)
    assert release.one("HTTPRoute")["spec"]["rules"][0]["timeouts"] == {
        "request": f"{wait}s"
    }
    assert str(yaml.safe_load(release.config_text)["timeouts"]["drain"]).rstrip(
        "s"
    ) == str(drain)
    assert release.pod["terminationGracePeriodSeconds"] == 15 + drain + 5


def test_additions_land_where_they_belong() -> None:
    release = Release(EVERY_OPTION)
    own = [o for o in release.objects if o["kind"] != "Secret"]
    assert all(o["metadata"]["labels"]["cost"] == "privacy" for o in own)
    assert release.one("Secret")["metadata"]["name"] == "test-extra"
    assert (
        release.pod["serviceAccountName"]
        == release.one("ServiceAccount")["metadata"]["name"]
    )
    assert [c["name"] for c in release.pod["containers"]] == ["relay", "agent"]
    [sidecar] = release.pod["initContainers"]
    assert (sidecar["name"], sidecar["restartPolicy"]) == ("tor", "Always")
    assert (
        release.pod["volumes"][-1]["name"]
        == release.container["volumeMounts"][-1]["name"]
        == "roots"
    )
    [spread] = release.pod["topologySpreadConstraints"]
    assert spread["labelSelector"] == release.one("Deployment")["spec"]["selector"]
    [public] = [s["spec"] for s in release.all("Service") if "type" in s["spec"]]
    assert (public["ports"][0]["nodePort"], public["loadBalancerClass"]) == (
        30443,
        "example.com/own",
    )
    alerts = yaml.safe_load((DEPLOY / "monitoring" / "alerts.yaml").read_text())
    assert release.one("PrometheusRule")["spec"] == alerts


def test_a_partial_setting_keeps_the_rest_of_its_defaults() -> None:
    release = Release(EVERY_OPTION)
    deployment = release.one("Deployment")
    rolling = deployment["spec"]["strategy"]["rollingUpdate"]
    assert rolling == {"maxSurge": "50%", "maxUnavailable": 0}
    assert deployment["spec"]["minReadySeconds"] == 10
    assert annotations(deployment) == EVERY_OPTION["deploymentAnnotations"]
    assert release.pod["dnsConfig"] == EVERY_OPTION["dnsConfig"]
    readiness = release.container["readinessProbe"]
    assert (readiness["periodSeconds"], readiness["timeoutSeconds"]) == (5, 2)
    assert release.container["livenessProbe"]["failureThreshold"] == 6


def test_a_setting_that_excludes_a_default_replaces_it() -> None:
    given = values(
        strategy={"type": "Recreate"},
        podDisruptionBudget={"minAvailable": 0},
        service={"type": "NodePort", "externalTrafficPolicy": "Cluster"},
    )
    release = Release(given)
    assert release.one("Deployment")["spec"]["strategy"] == {"type": "Recreate"}
    budget = release.one("PodDisruptionBudget")["spec"]
    assert set(budget) == {"minAvailable", "selector"}
    assert release.one("Service")["spec"]["externalTrafficPolicy"] == "Cluster"


@pytest.mark.parametrize(
    "supplier",
    [
        {key: EVERY_OPTION[key]}
        for key in [
            "certificate",
            "extraObjects",
            "extraVolumeMounts",
            "podAnnotations",
        ]
    ]
    + [{"serviceAccount": {"create": True, "automount": True}}],
)
def test_an_upgrade_is_checked_unless_its_configs_inputs_may_come_later(
    supplier: dict[str, Any],
) -> None:
    def is_checked(config: dict[str, Any], **others: Any) -> bool:
        hooks = Release(values(config, **others), is_upgrade=True).hooks
        return "pre-upgrade" in [annotations(hook)["helm.sh/hook"] for hook in hooks]

    assert is_checked({}, **supplier)
    assert not is_checked({}, upgradeCheck={"enabled": False})
    for config in [{"discovery": {"ca_file": "/a"}}, {"workers": "${WORKERS}"}]:
        assert is_checked(config)
        assert not is_checked(config, **supplier)


@pytest.mark.parametrize("key", ["serviceAccountName", "priorityClassName"])
def test_an_upgrade_is_not_checked_if_it_may_bring_what_the_pod_names(key: str) -> None:
    account = {"apiVersion": "v1", "kind": "ServiceAccount", "metadata": {"name": "a"}}
    for objects in [[], [account]]:
        hooks = Release(
            values(extraObjects=objects, **{key: "a"}), is_upgrade=True
        ).hooks
        kinds = [annotations(hook)["helm.sh/hook"] for hook in hooks]
        assert ("pre-upgrade" in kinds) == (not objects)


def test_the_notes_warn_of_a_sidecar_with_no_probe_and_of_a_written_secret() -> None:
    tor = {"name": "tor", "image": "tor"}
    probed = tor | {"startupProbe": {"exec": {"command": ["true"]}}}
    assert "startupProbe" in Release(values(sidecars=[tor])).notes
    assert "startupProbe" not in Release(values(sidecars=[probed])).notes
    for route, is_warned in [
        ({"gateway": "https://a.example/"}, False),
        ({"gateway": "https://a.example/?key=${KEY}"}, False),
        ({"gateway": "https://a.example/?key=secret"}, True),
        ({"gateway": "https://a.example/", "proxy": "socks5h://a:b@tor:9050"}, True),
        ({"gateway": "https://a.example/", "headers": {"x-key": "secret"}}, True),
    ]:
        notes = Release(values({"routes": [route]})).notes
        assert ("log shippers" in notes) == is_warned, route


def test_names_can_be_overridden_and_openshift_can_choose_the_user() -> None:
    assert (
        Release(values(nameOverride="a")).one("Service")["metadata"]["name"] == "test-a"
    )
    assert (
        Release(values(fullnameOverride="b")).one("Service")["metadata"]["name"] == "b"
    )
    unset = dict.fromkeys(["runAsUser", "runAsGroup", "fsGroup"])
    context = Release(values(podSecurityContext=unset)).pod["securityContext"]
    assert set(context) == {"runAsNonRoot", "seccompProfile"}


def test_as_a_sub_chart_it_takes_globals_and_keeps_its_job_name(tmp_path: Path) -> None:
    shutil.copytree(CHART, tmp_path / "charts" / CHART.name)
    dependency = {"name": CHART.name, "version": "*", "alias": "edge"}
    parent = {
        "apiVersion": "v2",
        "name": "parent",
        "version": "1.0.0",
        "dependencies": [dependency],
    }
    (tmp_path / "Chart.yaml").write_text(json.dumps(parent))
    given = {
        "global": {
            "imageRegistry": "mirror.example",
            "imagePullSecrets": ["a", {"name": "b"}],
        },
        "edge": values(serviceMonitor={"enabled": True}),
    }
    with helm.Chart.load(tmp_path) as chart:
        files = chart.render(given, name="test", namespace="relays")
    rendered = {Path(path).name: text for path, text in files.items()}
    pod = yaml.safe_load(rendered["deployment.yaml"])["spec"]["template"]["spec"]
    assert pod["containers"][0]["image"].startswith("mirror.example/oblivious-relay:")
    assert pod["imagePullSecrets"] == [{"name": "a"}, {"name": "b"}]
    service, monitor = yaml.safe_load_all(rendered["servicemonitor.yaml"])
    assert service["metadata"]["name"] == "test-edge-metrics"
    assert (
        service["metadata"]["labels"][monitor["spec"]["jobLabel"]] == "oblivious-relay"
    )
