"""What the Helm chart renders, and what it refuses."""

from pathlib import Path

import helm_python as helm
import kubernetes_validate
import pytest
import yaml
from chart import CHART, MANUAL, Release, annotations
from support import BINARY, run

CUSTOM_RESOURCES = ("Certificate", "HTTPRoute", "PrometheusRule", "ServiceMonitor")
ROUTES = [{"path": "/", "gateway": "https://gateway.example/ohttp"}]
EVERY_OPTION = yaml.safe_load(Path(__file__).with_name("every-option.yaml").read_text())


def values(config=None, **others):
    return {"config": {"routes": ROUTES} | (config or {})} | others


each_release = pytest.mark.parametrize(
    "given",
    [values(), EVERY_OPTION, *MANUAL],
    ids=["routes-only", "every-option", "manual-balancer", "manual-gateway"],
)


@each_release
def test_lint_passes(given):
    report = helm.lint(CHART, given, strict=True, kube_version="v1.25.0")
    assert report["total_charts_linted"] == 1
    assert not report["errors"]


@each_release
@pytest.mark.parametrize("version", ["1.25", "1.37"])
def test_objects_fit_the_kubernetes_schemas(given, version):
    if version == "1.25" and given is EVERY_OPTION:
        # These two have options that came later.
        given = given | {"sidecars": [], "podDisruptionBudget": {}}
    release = Release(given, is_upgrade=True)
    for manifest in release.objects + release.hooks:
        # The validator has no schemas for custom resources.
        if manifest["kind"] not in CUSTOM_RESOURCES:
            kubernetes_validate.validate(manifest, version, strict=True)


@each_release
def test_pods_meet_the_restricted_profile(given):
    release = Release(given)
    pod, container = release.pod, release.container
    assert pod["automountServiceAccountToken"] is False
    assert pod["securityContext"]["runAsNonRoot"] is True
    assert pod["securityContext"]["runAsUser"] != 0
    assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
    assert container["securityContext"] == {
        "allowPrivilegeEscalation": False,
        "readOnlyRootFilesystem": True,
        "capabilities": {"drop": ["ALL"]},
    }
    assert not {"hostNetwork", "hostPID", "hostIPC"} & set(pod)
    allowed = {"name", "configMap", "downwardAPI", "secret"}
    assert all(set(v) <= allowed for v in pod["volumes"])


def test_routes_alone_give_two_spread_replicas_with_a_private_admin_port():
    release = Release(values())
    kinds = sorted(o["kind"] for o in release.objects)
    assert kinds == ["Deployment", "PodDisruptionBudget", "Service"]
    assert release.one("Deployment")["spec"]["replicas"] == 2
    service = release.one("Service")["spec"]
    assert service["ports"] == [{"name": "http", "port": 80, "targetPort": "public"}]
    assert "plain HTTP" in release.notes

    [by_node, by_zone] = release.pod["topologySpreadConstraints"]
    for selector in (
        service["selector"],
        release.one("PodDisruptionBudget")["spec"]["selector"]["matchLabels"],
        by_node["labelSelector"]["matchLabels"],
        by_zone["labelSelector"]["matchLabels"],
    ):
        assert selector.items() <= release.template["metadata"]["labels"].items()


@pytest.mark.parametrize("kind", ["LoadBalancer", "NodePort"])
def test_a_public_service_keeps_client_addresses(kind):
    service = Release(values(service={"type": kind})).one("Service")
    assert service["spec"]["externalTrafficPolicy"] == "Local"


def test_optional_objects_refer_to_each_other():
    release = Release(EVERY_OPTION)
    services = {s["metadata"]["name"]: s for s in release.all("Service")}
    deployment = release.one("Deployment")

    ingress = release.one("Ingress")["spec"]
    backend = ingress["rules"][0]["http"]["paths"][0]["backend"]["service"]
    [port] = services[backend["name"]]["spec"]["ports"]
    assert (port["name"], port["targetPort"]) == (backend["port"]["name"], "public")
    certificate = release.one("Certificate")["spec"]
    assert ingress["tls"][0]["secretName"] == certificate["secretName"]
    tls_only = annotations(release.one("Ingress"))
    assert tls_only["traefik.ingress.kubernetes.io/router.tls"] == "true"
    assert "tls" not in yaml.safe_load(release.config_text)["listen"][0]

    monitor = release.one("ServiceMonitor")["spec"]
    wanted = monitor["selector"]["matchLabels"].items()
    [scraped] = [
        s for s in services.values() if wanted <= s["metadata"]["labels"].items()
    ]
    assert scraped["spec"]["clusterIP"] == "None"
    assert scraped["spec"]["ports"][0]["name"] == monitor["endpoints"][0]["port"]
    assert scraped["metadata"]["labels"][monitor["jobLabel"]] == "oblivious-relay"

    scaled = release.one("HorizontalPodAutoscaler")["spec"]["scaleTargetRef"]
    assert scaled["name"] == deployment["metadata"]["name"]
    assert "replicas" not in deployment["spec"]


def test_a_network_policy_closes_the_admin_port_unless_told_otherwise():
    policy = Release(values(networkPolicy={"enabled": True})).one("NetworkPolicy")
    assert policy["spec"]["ingress"] == [{"ports": [{"port": "public"}]}]
    assert policy["spec"]["policyTypes"] == ["Ingress"]


def test_the_longest_release_name_gives_valid_distinct_services():
    services = Release(EVERY_OPTION, name="r" * 53).all("Service")
    names = {s["metadata"]["name"] for s in services}
    assert len(names) == 2
    assert max(map(len, names)) <= 63


@pytest.mark.parametrize(
    ("timeouts", "seconds"),
    [
        ({}, 15 + 180),
        (None, 0 + 30),
        ({"shutdown_delay": 0, "drain": 0}, 0),
        ({"shutdown_delay": 7, "drain": "45"}, 52),
        ({"shutdown_delay": "500ms", "drain": "1m30s"}, 91),
        ({"shutdown_delay": 1.5, "drain": "1h 5m"}, 3902),
    ],
)
def test_the_grace_period_outlasts_the_shutdown(timeouts, seconds):
    pod = Release(values({"timeouts": timeouts})).pod
    assert pod["terminationGracePeriodSeconds"] == seconds + 5


@each_release
def test_the_relay_accepts_the_rendered_config(given, pki, tmp_path):
    (tmp_path / "secret").write_text("s" * 64)
    config = Release(given).config_text.replace("/run/tls", str(pki.ca.parent))
    config = config.replace("/run/secrets/limits", str(tmp_path))
    (tmp_path / "relay.yaml").write_text(config)
    report = run(BINARY, "check", "--config", tmp_path / "relay.yaml")
    assert given not in MANUAL or "warning" not in report


def test_discovery_alone_is_enough(tmp_path):
    release = Release({"config": {"discovery": {"purposes": ["cashu"]}}})
    (tmp_path / "relay.yaml").write_text(release.config_text)
    run(BINARY, "check", "--config", tmp_path / "relay.yaml")


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ({}, "set config.routes"),
        (values({"routes": [{"gatway": "https://a.example"}]}), "gatway"),
        (values(httpRoute={"enabled": True}), "parentRefs"),
        (values(replicas=3), "replicas"),
        (values(service={"type": "Public"}), "/service/type"),
        (values({"admin": None}), "admin"),
        (values({"listen": [{"address": "127.0.0.1:8080"}]}), "/listen/0/address"),
        (values({"timeouts": {"drain": "${DRAIN}"}}), "grace period"),
        (values(certificate={"enabled": True}), "dnsNames"),
        (values(ingress={"enabled": True}), "hosts"),
        (values(ingress={"enabled": True, "hosts": ["a.example"]}), "trusted_proxies"),
        (
            values({"listen": [{"address": "[::]:8443", "tls": {"acme": {}}}]}),
            "certificate.enabled",
        ),
    ],
)
def test_mistakes_are_refused_by_name(given, complaint):
    with pytest.raises(helm.HelmError, match=complaint):
        Release(given)


@pytest.mark.parametrize("is_scraped", [True, False])
def test_the_network_policy_lets_in_the_scraper_that_is_asked_for(is_scraped):
    options = {"networkPolicy": {"enabled": True}}
    release = Release(values(**options, serviceMonitor={"enabled": is_scraped}))
    rules = release.one("NetworkPolicy")["spec"]["ingress"]
    to_admin = [rule["from"] for rule in rules if rule["ports"] == [{"port": "admin"}]]
    assert ("prometheus" in str(to_admin)) == is_scraped == bool(to_admin)
    assert ("adminFrom" in release.notes) == is_scraped
