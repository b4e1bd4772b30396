"""The units' sandbox. Their commands are run as systemd would run them, so that they can be traced."""

import json
import os
import re
import shlex
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import pytest
from support import BINARY, DEADLINE, DEPLOY, ROOT, fetch, run, wait_for

UNIT = DEPLOY / "systemd" / "oblivious-relay.service"
GATEWAY_UNIT = UNIT.with_name("oblivious-relay-gateway.service")
INSTALLED = "/usr/local/bin/oblivious-relay"


def setting(key):
    return re.findall(rf"^{key}=(.*)$", UNIT.read_text(), re.MULTILINE)


def system_calls(name):
    """The calls in a filter entry, which may be a group of groups."""
    if not name.startswith("@"):
        return {name}
    listing = run("systemd-analyze", "syscall-filter", name)
    members = re.findall(r"^ +([@\w-]+)$", listing, re.MULTILINE)
    return set().union(*map(system_calls, members))


def allowed_system_calls():
    allowed = set()
    for line in setting("SystemCallFilter"):
        calls = set().union(*map(system_calls, line.lstrip("~").split()))
        allowed = allowed - calls if line.startswith("~") else allowed | calls
    return allowed


@pytest.fixture
def home():
    """A directory that the service's user can reach, as pytest's own is root's alone."""
    with tempfile.TemporaryDirectory() as directory:
        os.chown(directory, 65532, 65532)
        shutil.copy(BINARY, Path(directory) / "oblivious-relay")
        yield Path(directory)


@pytest.mark.parametrize("shipped", [UNIT, GATEWAY_UNIT])
def test_the_unit_verifies(tmp_path, shipped):
    unit = tmp_path / shipped.name
    unit.write_text(shipped.read_text().replace(INSTALLED, str(BINARY)))
    # A misspelt directive is only a warning, so the exit status is not enough.
    assert run("systemd-analyze", "verify", unit) == ""


@pytest.mark.parametrize("unit", [UNIT, GATEWAY_UNIT])
def test_exposure_is_under_two(unit):
    report = run("systemd-analyze", "security", "--offline=true", unit)
    assert float(re.search(r"Overall exposure level .*: ([\d.]+)", report)[1]) < 2.0


def test_the_service_starts_reloads_and_stops_within_its_sandbox(
    home, spawn, pki, gateway
):
    [capability] = setting("AmbientCapabilities")
    capability = capability.removeprefix("CAP_").lower()
    as_service = [
        *("setpriv", "--reuid=65532", "--regid=65532", "--clear-groups"),
        *("--no-new-privs", f"--bounding-set=-all,+{capability}"),
        *(f"--inh-caps=+{capability}", f"--ambient-caps=+{capability}"),
    ]

    def commands(key, pid=0):
        for line in setting(key):
            line = line.replace(INSTALLED, f"{home}/oblivious-relay")
            line = line.replace("/etc/oblivious-relay", str(home))
            yield shlex.split(line.replace("$MAINPID", str(pid)))

    def succeeds(key, pid=0):
        return all(
            subprocess.run([*as_service, *c], timeout=DEADLINE, check=False).returncode
            == 0
            for c in commands(key, pid)
        )

    def configure(path, **extra):
        config = {
            "listen": [
                {
                    "address": "127.0.0.1:443",
                    "tls": {"cert_file": "tls.crt", "key_file": "tls.key"},
                }
            ],
            "routes": [
                {"path": path, "gateway": f"http://localhost:{gateway.server_port}/"}
            ],
        }
        (home / "new").write_text(json.dumps(config | extra))
        (home / "new").replace(home / "relay.yaml")

    def notified(state):
        wait_for(state, lambda: state in manager.recv(4096).decode().split())

    def relays(path):
        return fetch(443, path, b"sealed", tls=pki.client).body == b"sealed"

    for name, text in pki.secret.items():
        (home / name).write_text(text)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(home / "notify"))
        manager.settimeout(DEADLINE)
        (home / "notify").chmod(0o666)

        configure("/", misspelt=True)
        assert not succeeds("ExecStartPre")
        configure("/")
        assert succeeds("ExecStartPre")

        [start] = commands("ExecStart")
        # -D keeps the relay as the child, so that signals reach it and not strace.
        trace = ("strace", "-D", "-f", "-o", home / "trace")
        env = {"PATH": "/usr/bin", "NOTIFY_SOCKET": str(home / "notify")}
        relay = spawn(*as_service, *trace, *start, env=env)
        notified("READY=1")
        assert relays("/")

        configure("/new")
        assert succeeds("ExecReload", relay.child.pid)
        notified("RELOADING=1")
        notified("READY=1")
        wait_for("the new route", lambda: relays("/new"))

        configure("/", misspelt=True)
        assert not succeeds("ExecReload", relay.child.pid)

        assert relay.stop() == 0
        notified("STOPPING=1")

    wait_for("the trace's end", lambda: "exit_group(" in (home / "trace").read_text())
    trace = (home / "trace").read_text()
    calls = set(re.findall(r"^\d+ +(\w+)\(", trace, re.MULTILINE))
    assert "accept4" in calls
    assert calls - allowed_system_calls() == set()
    families = set(re.findall(r" socket(?:pair)?\((\w+)", trace))
    assert families - set(setting("RestrictAddressFamilies")[0].split()) == set()
    assert "PROT_WRITE|PROT_EXEC" not in trace


def test_the_gateway_starts_and_stops_within_the_same_filter(home, spawn):
    text = GATEWAY_UNIT.read_text()
    assert re.findall("^SystemCallFilter=(.*)", text, re.MULTILINE) == setting(
        "SystemCallFilter"
    )
    [start] = re.findall("^ExecStart=(.*)", text, re.MULTILINE)
    start = start.replace(INSTALLED, str(BINARY)).replace("/var/lib", str(home))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(home / "notify"))
        manager.settimeout(DEADLINE)
        env = {"PATH": "/usr/bin", "NOTIFY_SOCKET": str(home / "notify")}
        gateway = spawn(
            "strace", "-D", "-f", "-o", home / "trace", *start.split(), env=env
        )
        assert b"READY=1" in manager.recv(4096)
        assert gateway.stop() == 0
    wait_for("the trace's end", lambda: "exit_group(" in (home / "trace").read_text())
    calls = set(
        re.findall(r"^\d+ +(\w+)\(", (home / "trace").read_text(), re.MULTILINE)
    )
    assert "listen" in calls
    assert calls - allowed_system_calls() == set()


def test_the_manuals_config_passes_check(tmp_path):
    manual = (ROOT / "docs" / "community-relay.md").read_text()
    [config] = re.findall(r"```yaml\n(# relay.yaml.*?)```", manual, re.DOTALL)
    (tmp_path / "relay.yaml").write_text(config)
    assert "mint-e.example" in run(BINARY, "check", "--config", tmp_path / "relay.yaml")

    [rehearsal] = re.findall(r"(?m)^ +acme: .*staging.*$", manual)
    (tmp_path / "relay.yaml").write_text(re.sub(r"(?m)^ +acme: .*$", rehearsal, config))
    assert "mint-e.example" in run(BINARY, "check", "--config", tmp_path / "relay.yaml")
