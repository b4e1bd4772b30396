"""The manual's recipes for a proxy in front pass `audit`, and careless ones do not."""

import json
import subprocess
import tempfile
import threading
import unittest
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import parties
import scene
import servers
import wallet
from test_sharing import NGINX_START, blocks, convert_caddyfile, write_caddyfile

PORT = 8701
URL = f"https://localhost:{PORT}/audit"
RELAY_CONFIG = """
trusted_proxies: [127.0.0.1]
routes: [{ path: /audit, gateway: "http://127.0.0.1:9459/" }]
"""


def front(name: str, changes: dict[str, str] | None = None) -> servers.Server:
    """A proxy with only the relay behind it."""
    recipe = blocks(name)[2 if name == "nginx" else 0]
    for old, new in ({"443": str(PORT)} | (changes or {})).items():
        recipe = recipe.replace(old, new)
    config = scene.WORK.resolve() / f"recipe-{name}.conf"
    if name == "caddy":
        own_certificate = f"localhost:{PORT} {{\ntls cert.pem key.pem"
        write_caddyfile(recipe.replace("localhost {", own_certificate))
        convert_caddyfile()
    else:
        config.write_text(f"{NGINX_START}{recipe}}}" if name == "nginx" else recipe)
    commands: dict[str, list[str | Path]] = {
        "nginx": [name, "-p", config.parent, "-c", config],
        "caddy": [name, "run", "--config", "caddy.json"],
        "haproxy": [name, "-f", config],
    }
    return servers.Server(f"recipe-{name}", PORT, commands[name])


def failed_checks() -> dict[str, str]:
    flags = ["--witness", "127.0.0.1:9459", "--ca-file", "ca.pem", "--json"]
    command = [scene.RELAY_BINARY, "audit", URL, *flags]
    result = subprocess.run(command, stdout=subprocess.PIPE, timeout=90, check=False)
    checks = json.loads(result.stdout)["checks"]
    return {check["name"]: check["detail"] for check in checks if not check["ok"]}


class Echo(BaseHTTPRequestHandler):
    """Answers at once, and reads on only as its answer is taken."""

    def do_POST(self) -> None:
        left = int(self.headers["Content-Length"])
        self.send_response(200)
        self.send_header("Content-Length", str(left))
        self.end_headers()
        while left and (piece := self.rfile.read(min(left, 16384))):
            self.wfile.write(piece)
            left -= len(piece)

    def log_message(self, *_: object) -> None:
        """Keeps the access log out of the test report."""


class Recipes(unittest.TestCase):
    maxDiff = None

    def test_nginx(self) -> None:
        with servers.relay(8702, RELAY_CONFIG), front("nginx"):
            self.assertEqual(failed_checks(), {})

    def test_nginx_with_proxy_pass_is_caught(self) -> None:
        careless = {"grpc_pass ": "proxy_pass http://", "grpc_": "proxy_"}
        with servers.relay(8702, RELAY_CONFIG), front("nginx", careless):
            self.assertLessEqual(
                {"request streaming", "full duplex"}, set(failed_checks())
            )

    def test_nginx_carries_7_mb_both_ways_at_once(self) -> None:
        upload = b"sealed!" * 1_000_000
        curl = [
            "curl",
            "-sS",
            "--max-time",
            "30",
            "--cacert",
            "ca.pem",
            "--data-binary",
            "@-",
        ]
        command = [*curl, "-H", "Content-Type: message/ohttp-chunked-req", URL]
        with (
            HTTPServer(("127.0.0.1", 9459), Echo) as gateway,
            servers.relay(8702, RELAY_CONFIG),
            front("nginx"),
        ):
            threading.Thread(target=gateway.handle_request, daemon=True).start()
            self.assertTrue(subprocess.check_output(command, input=upload) == upload)

    def test_haproxy(self) -> None:
        listener = "{ address: 127.0.0.1:8702, proxy_protocol: true }"
        with servers.relay(8702, RELAY_CONFIG, listener), front("haproxy"):
            self.assertEqual(failed_checks(), {})

    def test_caddy(self) -> None:
        with servers.relay(8702, RELAY_CONFIG), front("caddy"):
            # The manual warns of this one, which no setting of Debian's Caddy mends.
            self.assertLessEqual(set(failed_checks()), {"cut answer"})

    def test_wrap_works_behind_each(self) -> None:
        mint = parties.MINTS["nginx"]
        route = f'{{ mint: "{mint}", tls: {{ ca_file: ca.pem }} }}'
        config = f"trusted_proxies: [127.0.0.1]\nkey_tunnels: true\nroutes: [{route}]"
        flags = ["--relay", f"https://localhost:{PORT}", "--ca-file", "ca.pem"]
        command = [scene.RELAY_BINARY, "wrap", *flags, "curl", f"{mint}/v1/keys"]
        for name in ["nginx", "caddy", "haproxy"]:
            proxy_protocol = json.dumps(name == "haproxy")
            listener = (
                f"{{ address: 127.0.0.1:8702, proxy_protocol: {proxy_protocol} }}"
            )
            # With no stored identity, each run needs a tunnel.
            state = tempfile.mkdtemp(dir=scene.WORK.resolve())
            with (
                parties.mint_front("nginx"),
                servers.relay(8702, config, listener),
                front(name),
            ):
                env = {"PATH": "/usr/bin", "XDG_STATE_HOME": state}
                keys = subprocess.check_output([*command, "-s"], env=env, timeout=60)
                self.assertEqual(keys, wallet.fetch(f"{scene.MINT}/v1/keys").body, name)
