"""A private Tor network: one directory authority and a few relays, all on loopback.

Every tor here knows only that authority, and `run` gives the tests a network with no way out.
"""

import contextlib
import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import scene

BIN = scene.CACHE / "tor/usr/bin"
DIRECTORY = "127.0.0.1:8730"
AUTHORITY_PORT = 8731
# An onion service's circuits need several relays that differ.
RELAY_PORTS = range(8732, 8737)
# In seconds. A node that has just missed a vote waits for the next, and then for its result.
PATIENCE = 120

EVERY_NODE = """
TestingTorNetwork 1
UseDefaultFallbackDirs 0
VanguardsLiteEnabled 0
Log notice stdout
"""
EVERY_RELAY = """
Address 127.0.0.1
AssumeReachable 1
ExitRelay 0
SocksPort 0
"""
# It votes every 20 s, so that the network is soon usable.
AUTHORITY = f"""
AuthoritativeDirectory 1
V3AuthoritativeDirectory 1
DirPort {DIRECTORY}
TestingV3AuthInitialVotingInterval 20
TestingV3AuthInitialVoteDelay 4
TestingV3AuthInitialDistDelay 4
V3AuthVotingInterval 20
V3AuthVoteDelay 4
V3AuthDistDelay 4
TestingDirAuthVoteGuard *
TestingDirAuthVoteHSDir *
TestingDirAuthVoteExit *
"""


class Network:
    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(dir=scene.WORK.resolve()))
        self.processes: list[subprocess.Popen[bytes]] = []
        self.authority_line = self.make_authority()

    def make_authority(self) -> str:
        """Makes the authority's keys. Returns the line by which every node knows it."""
        home = self.folder / "authority"
        keys = home / "keys"
        home.mkdir(mode=0o700)
        keys.mkdir(mode=0o700)
        certify = [BIN / "tor-gencert", "--create-identity-key", "--passphrase-fd", "0"]
        subprocess.run(certify, cwd=keys, input=b"\n", timeout=60, check=True)
        certificate = (keys / "authority_certificate").read_text()
        [identity] = re.findall(r"(?m)^fingerprint (\w+)", certificate)

        torrc = self.write_torrc("authority", f"ORPort 127.0.0.1:{AUTHORITY_PORT}")
        list_keys = [*torrc, "--quiet", "--list-fingerprint"]
        subprocess.run(list_keys, capture_output=True, timeout=60, check=True)
        _, fingerprint = (home / "fingerprint").read_text().split()
        flags = f"orport={AUTHORITY_PORT} no-v2 v3ident={identity}"
        return f"DirAuthority authority {flags} {DIRECTORY} {fingerprint}"

    def write_torrc(self, name: str, lines: str) -> list[str | Path]:
        """Returns the command that runs tor with these lines, and with none of the machine's."""
        torrc = self.folder / f"{name}.torrc"
        torrc.write_text(f"DataDirectory {self.folder / name}\n{lines}\n")
        return [BIN / "tor", "--defaults-torrc", "/dev/null", "-f", torrc]

    def start(self, name: str, lines: str) -> None:
        command = self.write_torrc(name, f"{self.authority_line}{EVERY_NODE}{lines}")
        (scene.WORK / f"tor-{name}.log").unlink(missing_ok=True)
        self.processes.append(scene.spawn(f"tor-{name}", command))

    def start_client(self, name: str, lines: str) -> None:
        self.start(name, lines)
        log = scene.WORK / f"tor-{name}.log"
        ready = "Bootstrapped 100%"
        scene.wait_until(
            lambda: ready in log.read_text(), log.stem, self.processes[-1], PATIENCE
        )

    def lists_every_relay(self) -> bool:
        consensus = self.folder / "authority/cached-microdesc-consensus"
        if not consensus.exists():
            return False
        listed = re.findall(r"(?m)^s .* HSDir Running", consensus.read_text())
        return len(listed) == 1 + len(RELAY_PORTS)


@contextlib.contextmanager
def network() -> Iterator[Network]:
    private = Network()
    try:
        port = f"ORPort 127.0.0.1:{AUTHORITY_PORT}"
        private.start("authority", f"{port}{EVERY_RELAY}{AUTHORITY}")
        [authority] = private.processes
        scene.wait_until(lambda: scene.accepts(AUTHORITY_PORT), "tor", authority)
        for number in RELAY_PORTS:
            private.start(f"relay-{number}", f"ORPort 127.0.0.1:{number}{EVERY_RELAY}")
        scene.wait_until(
            private.lists_every_relay, "Tor's consensus", authority, PATIENCE
        )
        yield private
    finally:
        for process in private.processes:
            process.kill()
            process.wait()
