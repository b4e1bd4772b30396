"""No recipe for a proxy in front writes a client's address into that proxy's own log."""

import json
import socket
import subprocess
import unittest
from pathlib import Path

import scene
import servers
import test_recipes as recipes
import test_sharing as sharing
from test_sharing import VISITOR

NEW_CADDY = scene.CACHE / "caddy/bin/caddy"
PROXY_PROTOCOL = "{ address: 127.0.0.1:8702, proxy_protocol: true }"
SEALED = ["--header", "Content-Type: message/ohttp-req", "--data-binary"]
HALF_AN_ANSWER = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n"


def curl(port: int, *flags: str) -> subprocess.Popen[bytes]:
    where = ["--resolve", f"localhost:{port}:127.0.0.1", "--interface", VISITOR]
    command = ["curl", "-skN", "--max-time", "30", *where, *flags]
    url = f"https://localhost:{port}/audit"
    return subprocess.Popen([*command, url], stdout=subprocess.PIPE)


def break_payments(port: int, version: str) -> None:
    """The client, and then the gateway, leaves before the answer and in the middle of it."""
    with socket.create_server(("127.0.0.1", 9459)) as gateway:
        gateway.settimeout(30)
        for client_leaves in [True, False]:
            for answer in [b"", HALF_AN_ANSWER]:
                with curl(port, version, *SEALED, "sealed") as client:
                    call, _ = gateway.accept()
                    with call:
                        call.recv(65536)
                        if answer:
                            call.sendall(answer)
                            assert client.stdout.read(1) == b"x"
                        if client_leaves:
                            client.kill()
                            client.wait()
                    client.communicate()


def send_junk(port: int) -> None:
    for junk in [b"GET / HTTP/1.1\r\n\r\n", b"\x16\x03\x01\x00\x02junk"]:
        with socket.create_connection(("127.0.0.1", port), 30, (VISITOR, 0)) as client:
            client.sendall(junk)
    Path("too-large").write_bytes(bytes(9 << 20))
    for flags in [
        [*SEALED, "@too-large"],
        ["--http1.1", "--request", "NO METHOD"],
        ["--http1.1", "--header", "Long: " + "x" * 70_000],
        ["--tls-max", "1.0"],
        ["--http1.1", "--request", "CONNECT", "--request-target", "mint.example:443"],
    ]:
        curl(port, *flags).communicate()


def logged_addresses(front: servers.Server, relay: servers.Server) -> list[str]:
    log = scene.WORK / f"{front.name}.log"
    log.unlink(missing_ok=True)
    with front:
        with relay:
            scene.wait_until(lambda: curl(front.port).communicate()[0], "an answer")
            for version in ["--http1.1", "--http2"]:
                break_payments(front.port, version)
            send_junk(front.port)
        curl(front.port, *SEALED, "for a relay that is down").communicate()
    return [line for line in log.read_text().splitlines() if VISITOR in line]


def plain_relay() -> servers.Server:
    return servers.relay(8702, recipes.RELAY_CONFIG)


class RecipeLogs(unittest.TestCase):
    maxDiff = None

    def test_nginx(self) -> None:
        self.assertEqual(logged_addresses(recipes.front("nginx"), plain_relay()), [])
        for needed in ["error_log /dev/null;", "access_log off;"]:
            careless = recipes.front("nginx", {needed: ""})
            self.assertNotEqual(logged_addresses(careless, plain_relay()), [])

    def test_nginx_beside_another_site(self) -> None:
        _, _, own_site, _ = sharing.blocks("nginx")
        other_site = sharing.NGINX_SITE.replace("LINES", "listen 443 ssl;")
        front = sharing.nginx(other_site + own_site)
        # Junk that names no site is a visit to the default server, which keeps its own log.
        [logged] = logged_addresses(front, plain_relay())
        self.assertIn('"GET / HTTP/1.1" 400', logged)

    def test_nginx_passing_through(self) -> None:
        tls = {"cert_file": "cert.pem", "key_file": "key.pem"}
        listener = {"address": "127.0.0.1:8703", "proxy_protocol": True, "tls": tls}
        relay = servers.relay(8703, recipes.RELAY_CONFIG, json.dumps(listener))
        self.assertEqual(logged_addresses(sharing.nginx_passing_through(), relay), [])

    def test_haproxy(self) -> None:
        relay = servers.relay(8702, recipes.RELAY_CONFIG, PROXY_PROTOCOL)
        self.assertEqual(logged_addresses(recipes.front("haproxy"), relay), [])

    def test_debians_caddy(self) -> None:
        self.assert_only_careless_recipes_log("caddy", " http.log")

    @unittest.skipUnless(NEW_CADDY.exists(), "micromamba installs Caddy 2.11")
    def test_caddy_2_11(self) -> None:
        self.assert_only_careless_recipes_log(
            str(NEW_CADDY), " http.handlers.reverse_proxy"
        )

    def assert_only_careless_recipes_log(self, caddy: str, needed: str) -> None:
        [recipe] = sharing.blocks("caddy")
        for text in [recipe, recipe.replace(needed, "", 1)]:
            sharing.write_caddyfile(text)
            front = sharing.caddy("Caddyfile", program=caddy)
            found = logged_addresses(front, plain_relay())
            self.assertEqual(bool(found), text != recipe, found)
