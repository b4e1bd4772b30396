"""The config, torrc lines and commands of docs/community-relay.md, with a private Tor network."""

import re
import shlex
import subprocess
import tempfile
import unittest
from pathlib import Path

import parties
import scene
import servers
import tor
from test_sharing import Pebble, run, status

GUIDE = scene.HERE.parents[1] / "docs" / "community-relay.md"
# Each of the five names is another port of one front, before the scene's mint and gateway.
MINT_PORTS = {f"mint-{x}.example": 8721 + n for n, x in enumerate("abcde")}
MINT = "https://localhost:8721"
SOCKS = "127.0.0.1:9050"
LOCAL_CA = 'domains: [localhost], directory: "https://localhost:8710/dir"'


def blocks(language: str, changes: dict[str, str]) -> list[str]:
    text = GUIDE.read_text()
    for old, new in changes.items():
        assert old in text, old
        text = text.replace(old, new)
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def five_mints() -> servers.Server:
    listen = "listen 127.0.0.1:8450 ssl;"
    more = "".join(listen.replace("8450", str(port)) for port in MINT_PORTS.values())
    return parties.mint_front("nginx", {listen: listen + more})


def start_onion_service(network: tor.Network) -> str:
    """Returns its address."""
    [lines] = blocks("torrc", {"/var/lib/tor": str(network.folder)})
    network.start_client("service", f"SocksPort 0\n{lines}")
    return (network.folder / "oblivious-relay/hostname").read_text().strip()


def status_through_tor(url: str, user: str, *flags: str) -> str:
    """Tor gives each SOCKS user a circuit of its own."""
    proxy = ["--proxy", f"socks5h://{user}:x@{SOCKS}", "--max-time", "15"]
    only_status = ["--output", "/dev/null", "--write-out", "%{http_code}"]
    return run("curl", "--silent", *proxy, *only_status, *flags, url).stdout


class CommunityRelay(unittest.TestCase):
    onion: str
    local: dict[str, str]

    @classmethod
    def setUpClass(cls) -> None:
        network = cls.enterClassContext(tor.network())
        cls.onion = start_onion_service(network)
        network.start_client("user", f"SocksPort {SOCKS}")
        cls.enterClassContext(five_mints())
        cls.enterClassContext(Pebble()).save_root("pebble-root.pem")
        roots = [Path(file).read_text() for file in ["ca.pem", "pebble-root.pem"]]
        Path("community-roots.pem").write_text("".join(roots))
        cls.local = {name: f"localhost:{port}" for name, port in MINT_PORTS.items()} | {
            "domains: [relay.example]": LOCAL_CA,
            "relay.example": "localhost",
            "youraddress.onion": cls.onion,
            "/etc/oblivious-relay/relay.yaml": "community/relay.yaml",
        }
        Path("community").mkdir()

    def start_relay(self, more: str = "") -> None:
        Path("community/relay.yaml").write_text(blocks("yaml", self.local)[0] + more)
        serve = [scene.RELAY_BINARY, "serve", "--config", "community/relay.yaml"]
        command = ["env", "SSL_CERT_FILE=community-roots.pem", *serve]
        self.enterContext(servers.Server("community-relay", 9458, command))
        scene.wait_until(lambda: status()["ok"], "the relay's certificate")
        health = f"http://{self.onion}/health"
        scene.wait_until(
            lambda: status_through_tor(health, "a") == "200",
            "the onion",
            seconds=tor.PATIENCE,
        )

    def succeed(self, *arguments: str | Path, **env: str) -> str:
        home = tempfile.mkdtemp(dir=scene.WORK.resolve())
        roots = {"SSL_CERT_FILE": "community-roots.pem"}
        result = subprocess.run(
            [scene.RELAY_BINARY, *arguments],
            env={"PATH": "/usr/bin", "HOME": home} | roots | env,
            input="",
            capture_output=True,
            text=True,
            timeout=scene.DEADLINE,
            check=False,
        )
        self.assertEqual(result.returncode, 0, result.stdout + result.stderr)
        return result.stdout

    def test_every_command_of_the_guide_succeeds(self) -> None:
        self.start_relay()
        script = "".join(blocks("sh", self.local))
        lines = re.findall(r"(?m)^oblivious-relay (.*)", script)
        commands = [shlex.split(line) for line in lines]
        names = [command[0] for command in commands]
        self.assertEqual(names, ["check", "probe", "probe", "audit", "status"])
        self.assertIn(f"http://{self.onion}", commands[2])
        for command in commands:
            report = self.succeed(*command)
            if command[0] == "probe":
                self.assertIn("identity", report)

    def test_a_wallet_mints_through_the_onion_address(self) -> None:
        self.start_relay()
        flags = ["--relay", f"http://{self.onion}", "--proxy", f"socks5h://{SOCKS}"]
        cashu = [scene.CACHE / "nutshell/bin/cashu", "invoice", "64"]
        told = self.succeed("wrap", *flags, "--", *cashu, MINT_URL=MINT)
        self.assertIn("Balance: 64 sat", told)

    def test_the_front_page_shows_both_addresses_and_the_mints(self) -> None:
        self.start_relay()
        flags = ["--proxy", f"socks5h://{SOCKS}", "--header", "Accept: text/html"]
        page = run("curl", "--silent", *flags, f"http://{self.onion}/").stdout
        self.assertIn(f"--relay http://{self.onion} --proxy socks5h://{SOCKS}", page)
        self.assertIn("--relay https://localhost --", page)
        for port in MINT_PORTS.values():
            self.assertIn(f"https://localhost:{port}", page)

    def test_one_onion_user_does_not_use_up_the_limit_of_another(self) -> None:
        self.start_relay("rate_limit: { per_client: { rate: 1/h, burst: 1 } }\n")
        keys = f"http://{self.onion}/mint-a"
        self.assertEqual(status_through_tor(keys, "a"), "200")
        self.assertEqual(status_through_tor(keys, "a"), "429")
        forged = ["--header", "X-Forwarded-For: 203.0.113.7"]
        self.assertEqual(status_through_tor(keys, "a", *forged), "429")
        self.assertEqual(status_through_tor(keys, "b"), "200")
