"""A mint, a relay and a wallet's user, with the wallet in a network of its own."""

import contextlib
import os
import re
import signal
import subprocess
from collections.abc import Iterator
from pathlib import Path

import scene
from servers import FRONTS, Server

RELAY = "https://localhost:8643"
MINTS = {"nginx": "https://localhost:8450", "caddy": "https://localhost:8451"}
# The ohttp-gateway crate is behind this one.
OTHER_MINT = "https://localhost:8445"
GUIDE = scene.HERE.parents[1] / "docs" / "mint-operators.md"


def recipe(language: str, guide: Path = GUIDE) -> list[str]:
    """The guide's blocks of lines for a front. The first is all that a mint needs."""
    return re.findall(rf"```{language}\n(.*?)```", guide.read_text(), re.DOTALL)


def mint_front(
    name: str, changes: dict[str, str] | None = None, lines: list[str] | None = None
) -> Server:
    """A front that passes everything to the mint, with the guide's lines added."""
    template = (FRONTS / f"mint.{name}").read_text()
    added = "".join(lines or recipe(name)[:1])
    text = template.replace("# The guide's lines go here.", added)
    for old, new in (changes or {}).items():
        assert old in text, old
        text = text.replace(old, new)
    config = scene.WORK.resolve() / f"mint.{name}"
    config.write_text(text)
    (scene.WORK / f"mint-{name}.log").unlink(missing_ok=True)
    commands: dict[str, list[str | Path]] = {
        "nginx": [name, "-p", config.parent, "-c", config],
        "caddy": [name, "run", "--adapter", "caddyfile", "--config", config],
    }
    return Server(f"mint-{name}", int(MINTS[name][-4:]), commands[name])


def paths_seen_by(front: str) -> set[str]:
    log = (scene.WORK / f"mint-{front}.log").read_text()
    return set(re.findall(r'"uri":"([^"?]*)', log))


class User:
    def __init__(self, network: int) -> None:
        self.inside = ["nsenter", "--net", f"--target={network}"]

    def run(self, *command: str | Path, **env: str) -> subprocess.CompletedProcess[str]:
        home = {"PATH": os.environ["PATH"], "HOME": str(scene.WORK.resolve())}
        return subprocess.run(
            [*self.inside, *command],
            env=home | env,
            input="",
            capture_output=True,
            text=True,
            timeout=scene.DEADLINE,
            check=False,
        )

    def wrap(self, *command: str | Path, **env: str) -> str:
        flags = ["--relay", RELAY, "--ca-file", "ca.pem"]
        result = self.run(scene.RELAY_BINARY, "wrap", *flags, "--", *command, **env)
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    def direct_contacts(self) -> int:
        return (scene.WORK / "wallet-side.log").read_text().count("direct contact")


@contextlib.contextmanager
def user_of(mint: str) -> Iterator[User]:
    """Starts a relay for the mint, and a network from which only that relay is reached."""
    socket, log = scene.WORK.resolve() / "relay.sock", scene.WORK / "wallet-side.log"
    socket.unlink(missing_ok=True)
    log.unlink(missing_ok=True)
    flags = ["--mint", mint, "--key-tunnels", "--listen", f"unix:{socket}"]
    serve = [scene.RELAY_BINARY, "serve", *flags]
    script = f"ip link set lo up && exec haproxy -W -f {FRONTS / 'wallet-side.cfg'}"
    processes = [
        scene.spawn("mint-relay", serve, SSL_CERT_FILE="ca.pem"),
        scene.spawn("wallet-side", ["unshare", "--net", "sh", "-c", script]),
    ]
    try:
        scene.wait_until(socket.exists, "the relay", processes[0])
        scene.wait_until(lambda: "success" in log.read_text(), "HAProxy", processes[1])
        yield User(processes[1].pid)
    finally:
        for process in processes:
            process.send_signal(signal.SIGTERM)
            process.wait()
