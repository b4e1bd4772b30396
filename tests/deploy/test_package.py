"""The .deb, from its install to its purge, under a real systemd."""

import json
import re

import pytest
from debian import Debian
from support import BINARY, accepts, fetch, released, run

PACKAGE = released("*.deb")
RELAY, GATEWAY = "oblivious-relay", "oblivious-relay-gateway"
CONFIG = "etc/oblivious-relay/relay.yaml"


@pytest.fixture
def debian(tmp_path, spawn):
    machine = Debian(tmp_path, spawn)
    machine.install(PACKAGE)
    yield machine
    machine.halt()


@pytest.fixture(scope="module")
def next_package(tmp_path_factory):
    """The same package, with a higher version."""
    directory = tmp_path_factory.mktemp("next")
    run("dpkg-deb", "--raw-extract", PACKAGE, directory / "files")
    control = directory / "files/DEBIAN/control"
    control.write_text(re.sub(r"(?m)^Version: .*", r"\g<0>+next", control.read_text()))
    run("dpkg-deb", "-Znone", "--build", directory / "files", directory / "next.deb")
    return directory / "next.deb"


def test_lintian_finds_no_error_or_warning():
    run("lintian", "--allow-root", "--fail-on", "error,warning", PACKAGE)


def test_nothing_starts_until_it_is_configured(debian, next_package):
    assert (debian.root / "usr/bin" / RELAY).read_bytes() == BINARY.read_bytes()
    debian.install(next_package)
    for unit in (RELAY, GATEWAY):
        assert debian.state(unit, "UnitFileState") == "disabled"
        assert debian.state(unit) == "inactive"
    assert debian.fails(f"systemctl start {RELAY}")
    assert "`routes`" in debian.sh(f"journalctl --sync; journalctl -u {RELAY}")
    debian.sh(f"systemctl stop {RELAY}")

    # Only `check`: serving this config would call Let's Encrypt.
    debian.sh(rf"sed -i 's/^#\(\S\|  [ -]\)/\1/' /{CONFIG}")
    assert "mint.example" in debian.sh(f"{RELAY} check --config /{CONFIG}")


def test_an_upgrade_keeps_the_config_and_a_purge_removes_it(
    debian, next_package, gateway
):
    config = json.dumps(
        {
            "listen": [{"address": "127.0.0.1:80"}],
            "routes": [
                {"path": "/", "gateway": f"http://localhost:{gateway.server_port}/"}
            ],
        }
    )
    (debian.root / CONFIG).write_text(config)
    debian.sh(f"systemctl enable --now {RELAY} {GATEWAY}; systemctl reload {RELAY}")
    assert fetch(80, "/", b"sealed").body == b"sealed"
    before = {unit: debian.state(unit, "MainPID") for unit in (RELAY, GATEWAY)}
    keys = debian.root / "var/lib/private" / GATEWAY / "keys.json"
    first_keys = keys.read_text()

    debian.install(next_package)
    assert (debian.root / CONFIG).read_text() == config
    for unit, pid in before.items():
        assert debian.state(unit, "MainPID") not in (pid, "0")
        assert debian.state(unit, "UnitFileState") == "enabled"
    assert fetch(80, "/", b"sealed").body == b"sealed"

    debian.sh(f"dpkg --remove {RELAY}")
    assert not accepts(80)
    assert debian.state(GATEWAY) == "inactive"
    assert (debian.root / CONFIG).read_text() == config

    debian.sh(f"dpkg --purge {RELAY}")
    assert debian.sh(f"find /etc /usr -name '*{RELAY}*'") == ""
    assert keys.read_text() == first_keys
