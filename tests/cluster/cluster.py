"""kubectl and Helm, in one namespace of the cluster that `node` started."""

import http.client
import json
import os
import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any, TypeVar

import yaml
from support import DEPLOY, exchange

NODE, OUTSIDE, CLIENT = "203.0.113.1", "203.0.113.10", "203.0.113.77"
TOOLS = Path(os.environ["CLUSTER_TOOLS"])
CHART = DEPLOY / "helm" / "oblivious-relay"
IMAGE = "localhost/oblivious-relay"
# The release is called `relay`.
NAME = "relay-oblivious-relay"
PATIENCE = 120
# What a container from `tool` needs of its pod.
TOOL_VOLUMES = [
    {"name": "usr", "hostPath": {"path": "/usr"}},
    {"name": "tools", "hostPath": {"path": str(TOOLS)}},
]

Json = dict[str, Any]
T = TypeVar("T")


def eventually(what: str, condition: Callable[[], T]) -> T:
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)
    return result


def tool(name: str, *command: str) -> Json:
    """A container that runs a program of this machine's, or one under /tools from conda-forge."""
    mounts = [
        {"name": folder, "mountPath": f"/{folder}", "readOnly": True}
        for folder in ["usr", "tools"]
    ]
    container = {"name": name, "image": "localhost/tools:1", "volumeMounts": mounts}
    return container | {"command": list(command)}


def accepts(address: str, port: int) -> bool:
    with socket.socket() as probe:
        probe.settimeout(2)
        return probe.connect_ex((address, port)) == 0


def ask(address: str, port: int, path: str, body: bytes | None = b"x") -> Any:
    """The answer to a payment, or to a GET if there is no body."""
    connection = http.client.HTTPConnection(address, port, 20, (CLIENT, 0))
    with closing(connection):
        return exchange(connection, path, body)


def merged(base: Json, changes: Json) -> Json:
    result = dict(base)
    for key, value in changes.items():
        is_section = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merged(base[key], value) if is_section else value
    return result


def is_ready(pod: Json) -> bool:
    conditions = pod["status"].get("conditions", [])
    return any(c["type"] == "Ready" and c["status"] == "True" for c in conditions)


def names(pods: list[Json]) -> set[str]:
    return {pod["metadata"]["name"] for pod in pods}


class Failed(AssertionError):
    """A command failed. The message holds what it printed."""


class Namespace:
    def __init__(self, name: str, values: Json) -> None:
        self.name = name
        # What `deploy` gives Helm, beside a test's own changes.
        self.values = values

    def command(self, program: str, *arguments: Any, given: str = "") -> str:
        done = subprocess.run(
            [TOOLS / "bin" / program, "--namespace", self.name, *arguments],
            input=given,
            capture_output=True,
            text=True,
            timeout=2 * PATIENCE,
            check=False,
        )
        if done.returncode != 0:
            raise Failed(f"{program} {arguments}:\n{done.stdout}{done.stderr}")
        return done.stdout

    def kubectl(self, *arguments: Any) -> str:
        return self.command("kubectl", *arguments)

    def helm(self, *arguments: Any) -> str:
        return self.command("helm", *arguments)

    def get(self, *what: str) -> Json:
        return json.loads(self.kubectl("get", *what, "--output=json"))

    def apply(self, *objects: Json) -> None:
        self.command("kubectl", "apply", "-f", "-", given=yaml.safe_dump_all(objects))

    def secret(self, name: str, files: dict[str, str]) -> None:
        kind = {"apiVersion": "v1", "kind": "Secret"}
        self.apply(kind | {"metadata": {"name": name}, "stringData": files})

    def deploy(self, changes: Json, *flags: str, chart: Path = CHART) -> None:
        """Installs or upgrades the release, and waits for it."""
        values = changes if "--reuse-values" in flags else merged(self.values, changes)
        upgrade = ["upgrade", "--install", "relay", chart, "--values=-", "--wait"]
        flags = (f"--timeout={PATIENCE}s", *flags)
        self.command("helm", *upgrade, *flags, given=json.dumps(values))

    def all_pods(self, app: str = "oblivious-relay") -> list[Json]:
        return self.get("pods", f"--selector=app.kubernetes.io/name={app}")["items"]

    def pods(self, app: str = "oblivious-relay") -> list[Json]:
        """Those that are ready, and not leaving."""
        found = self.all_pods(app)
        staying = [p for p in found if "deletionTimestamp" not in p["metadata"]]
        return [pod for pod in staying if is_ready(pod)]

    def node_port(self, service: str = NAME, index: int = 0) -> int:
        """Waits until the node forwards it."""
        port = self.get("service", service)["spec"]["ports"][index]["nodePort"]
        eventually("the node's port", lambda: accepts(NODE, port))
        return port

    def serve(self, name: str, ports: list[int], pod: Json) -> None:
        """Runs a pod whose first container is from `tool`, behind a Service."""
        labels = {"app.kubernetes.io/name": name}
        pod["volumes"] = TOOL_VOLUMES + pod.get("volumes", [])
        probe = {"tcpSocket": {"port": ports[0]}, "periodSeconds": 1}
        pod["containers"][0].setdefault("readinessProbe", probe)
        template = {"metadata": {"labels": labels}, "spec": pod}
        deployment = {"selector": {"matchLabels": labels}, "template": template}
        service = {"type": "NodePort", "externalTrafficPolicy": "Local"}
        service["ports"] = [{"name": f"port-{port}", "port": port} for port in ports]
        service["selector"] = labels
        named = {"metadata": {"name": name}}
        self.apply(
            {"apiVersion": "apps/v1", "kind": "Deployment", "spec": deployment} | named,
            {"apiVersion": "v1", "kind": "Service", "spec": service} | named,
        )
        eventually(name, lambda: self.pods(name))

    def until_closed(self, pods: list[Json], port: int = 8080) -> None:
        """Waits until these leaving pods accept no more, and have only their drain left."""
        addresses = [pod["status"]["podIP"] for pod in pods]
        eventually("the drain", lambda: not any(accepts(a, port) for a in addresses))

    def replace_pods(self) -> list[Json]:
        """Deletes the ready pods, as a node's failure would, and returns their replacements."""
        old = self.pods()
        self.kubectl("delete", "pod", *names(old), "--wait=false")
        eventually("new pods", lambda: len(self.pods()) == len(old))
        return self.pods()
