"""The manual's recipe for Traefik, with its access log turned on."""

import json
import re
import subprocess
from contextlib import closing
from http.client import HTTPConnection, HTTPSConnection
from types import SimpleNamespace

import yaml
from cluster import (
    CLIENT,
    NAME,
    NODE,
    OUTSIDE,
    Json,
    Namespace,
    eventually,
    names,
    tool,
)
from echo_gateway import Gateway
from load import paying
from support import BINARY, ROOT

[RECIPE] = re.findall(
    r"```yaml\n(# traefik-values.yaml.*?)```",
    (ROOT / "docs" / "kubernetes.md").read_text(),
    re.DOTALL,
)
WITNESS = f"{OUTSIDE}:9459"
HOST = {"Host": "relay.test"}


def start_traefik(cluster: Namespace, recipe: Json) -> None:
    """As Traefik's own chart would with these values, but with its TLS options in a file."""
    options = {"tls": {"options": recipe["tlsOptions"]}}
    # The audit names the node by its address, and so sends no server name.
    pair = {"certFile": "/tls/tls.crt", "keyFile": "/tls/tls.key"}
    options["tls"]["stores"] = {"default": {"defaultCertificate": pair}}
    cluster.secret("traefik", {"options.yaml": yaml.safe_dump(options)})
    account = f"--serviceaccount={cluster.name}:default"
    role = "--clusterrole=cluster-admin"
    cluster.kubectl("create", "clusterrolebinding", cluster.name, role, account)
    container = tool(
        *("traefik", "/tools/bin/traefik", "--global.checkNewVersion=false"),
        *("--entryPoints.web.address=:8000", "--entryPoints.traefik.address=:9000"),
        "--entryPoints.websecure.address=:8443",
        "--entryPoints.websecure.http.tls=true",
        *("--ping", "--accessLog", "--log.level=INFO"),
        f"--providers.kubernetesIngress.namespaces={cluster.name}",
        "--providers.file.filename=/traefik/options.yaml",
        *recipe["additionalArguments"],
    )
    ping = {"httpGet": {"path": "/ping", "port": 9000}, "periodSeconds": 1}
    container["readinessProbe"] = ping | {"initialDelaySeconds": 3}
    volumes = [{"name": n, "secret": {"secretName": n}} for n in ["tls", "traefik"]]
    for volume in volumes:
        container["volumeMounts"].append(
            {"name": volume["name"], "mountPath": f"/{volume['name']}"}
        )
    pod = {"containers": [container], "volumes": volumes} | recipe["deployment"]
    cluster.serve("traefik", [8443, 8000], pod)


def status(connection: HTTPConnection, path: str = "/") -> int:
    with closing(connection):
        headers = HOST | {"Content-Type": "message/ohttp-req"}
        connection.request("POST", path, b"x", headers)
        return connection.getresponse().status


def failed_checks(port: int, pki: SimpleNamespace) -> list[Json]:
    # Traefik routes by name, which only this command's own view of /etc/hosts has.
    hosts = pki.ca.with_name("hosts")
    hosts.write_text(f"{NODE} relay.test\n")
    script = f'mount --bind {hosts} /etc/hosts && exec "$@"'
    audit = [BINARY, "audit", f"https://relay.test:{port}/audit", "--json"]
    audit += ["--witness", WITNESS, "--ca-file", pki.ca]
    command = ["unshare", "--mount", "sh", "-c", script, "sh", *audit]
    done = subprocess.run(command, capture_output=True, timeout=120, check=False)
    checks = json.loads(done.stdout)["checks"]
    assert "tls resumption" in [check["name"] for check in checks], checks
    return [check for check in checks if not check["ok"]]


def test_it_passes_the_audit_loses_nothing_in_restarts_and_logs_no_address(
    cluster: Namespace, gateway: Gateway, pki: SimpleNamespace
) -> None:
    def over_tls() -> int:
        source = (CLIENT, 0)
        return status(
            HTTPSConnection(NODE, port, context=pki.client, source_address=source)
        )

    cluster.secret("tls", pki.secret)
    start_traefik(cluster, yaml.safe_load(RECIPE))
    witness = {"path": "/audit", "gateway": f"http://{WITNESS}/", "allow_http": True}
    config = {"routes": [gateway.route("/"), witness]}
    cluster.deploy(
        {
            "config": config | {"trusted_proxies": ["10.244.0.0/16"]},
            "service": {"type": "ClusterIP"},
            "ingress": {"enabled": True, "hosts": ["relay.test"]},
            "tls": {"secretName": "tls"},
        }
    )
    port = cluster.node_port("traefik")
    eventually("the route", lambda: over_tls() == 200)
    assert failed_checks(port, pki) == []

    relays, old = cluster.pods(), cluster.pods("traefik")
    with paying(gateway, f"https://{NODE}:{port}/", pki.ca):
        for deployment in [NAME, "traefik"]:
            cluster.kubectl("rollout", "restart", f"deployment/{deployment}")
            cluster.kubectl("rollout", "status", f"deployment/{deployment}")
        cluster.until_closed(relays)
        cluster.until_closed(old, 8443)
        log = cluster.kubectl("logs", *names(old))

    plain_port = cluster.node_port("traefik", 1)
    assert status(HTTPConnection(NODE, plain_port, source_address=(CLIENT, 0))) == 404
    cluster.kubectl("scale", f"deployment/{NAME}", "--replicas=0")
    eventually("a 503 for want of pods", lambda: over_tls() == 503)
    # Its own port is outside the recipe, and shows that the log is on.
    [traefik] = cluster.pods("traefik")
    own_port = HTTPConnection(traefik["status"]["podIP"], 9000, 20, (OUTSIDE, 0))
    assert status(own_port) == 404
    eventually("the log", lambda: OUTSIDE in cluster.kubectl("logs", *names([traefik])))
    log += cluster.kubectl("logs", *names([traefik]))
    assert [line for line in log.splitlines() if CLIENT in line] == []
