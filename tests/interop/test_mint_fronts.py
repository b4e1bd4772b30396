"""The guide's lines for a mint's front suit ordinary sites, and harm no other wallet."""

import json
import signal
import subprocess
import tempfile
import unittest

import parties
import scene
import servers
import wallet
from parties import MINTS

TO_THE_MINT = "\treverse_proxy 127.0.0.1:3338\n}"
UNDER_A_PATH = {
    "location / { proxy_pass http://127.0.0.1:3338; }": (
        "location /Bitcoin/ { proxy_pass http://127.0.0.1:3338/; }"
    ),
}
WITH_CORS = "add_header Access-Control-Allow-Origin * always;\nlocation / {"
WEBSOCKET = """location = /v1/ws {
    proxy_pass http://127.0.0.1:3338;
    proxy_http_version 1.1;
    proxy_set_header Upgrade websocket;
    proxy_set_header Connection upgrade;
}"""
# The front, the mint's path, and how the site differs from the plainest one.
SITES: list[tuple[str, str, dict[str, str]]] = [
    ("nginx", "", {}),
    ("nginx", "", {"location / {": WITH_CORS}),
    ("nginx", "/Bitcoin", UNDER_A_PATH),
    ("caddy", "", {}),
    ("caddy", "", {TO_THE_MINT: f"handle {{\n{TO_THE_MINT}\n}}"}),
    ("caddy", "", {TO_THE_MINT: f"handle /v1/* {{\n{TO_THE_MINT}\n}}"}),
    (
        "caddy",
        "/Bitcoin",
        {TO_THE_MINT: f"handle_path /Bitcoin/* {{\n{TO_THE_MINT}\n}}"},
    ),
]
GATEWAY_PORT = 3341
OWN_GATEWAY = {"127.0.0.1:3339": f"127.0.0.1:{GATEWAY_PORT}"}


def with_extra_step(
    front: str, changes: dict[str, str] | None = None, path: str = ""
) -> servers.Server:
    own_path = {
        "nginx": {"location = /v1/info": f"location = {path}/v1/info"},
        "caddy": {"handle /v1/info": f"handle {path}/v1/info"},
    }
    changes = (changes or {}) | own_path[front] | OWN_GATEWAY
    return parties.mint_front(front, changes, parties.recipe(front))


def gateway(*more: str, target: str = scene.MINT) -> servers.Server:
    state = ["--state-dir", tempfile.mkdtemp(dir=scene.WORK)]
    flags = ["--target", target, "--listen", f"127.0.0.1:{GATEWAY_PORT}", *state]
    command = [scene.RELAY_BINARY, "gateway", *flags, *more]
    return servers.Server("front-gateway", GATEWAY_PORT, command)


def probe(mint: str) -> list[str]:
    """The guide's last step. Gives the names of the steps that passed."""
    route = f'{{ mint: "{mint}", tls: {{ ca_file: ca.pem }} }}'
    with servers.relay(8702, f"key_tunnels: true\nroutes: [{route}]"):
        flags = ["--target", f"{mint}/v1/keysets", "--ca-file", "ca.pem", "--json"]
        command = [scene.RELAY_BINARY, "probe", "http://127.0.0.1:8702", *flags]
        report = subprocess.run(command, capture_output=True, timeout=60, check=False)
    steps = json.loads(report.stdout)["steps"]
    assert report.returncode == 0, steps
    return [step["name"] for step in steps]


class MintFronts(unittest.TestCase):
    def nuts_at(self, mint: str) -> set[str]:
        answer = wallet.fetch(f"{mint}/v1/info")
        self.assertEqual(answer.status, 200, answer.body)
        return set(json.loads(answer.body)["nuts"])

    def test_each_site_works_with_one_path_and_keeps_the_mints_own_info(self) -> None:
        for front, path, changes in SITES:
            print(f"\n{front} with {changes}", end=" ")
            mint = MINTS[front] + path
            with (
                parties.mint_front(front, changes | OWN_GATEWAY),
                gateway("--mint-url", mint),
            ):
                self.assertIn("identity", probe(mint))
                self.assertEqual(self.nuts_at(mint), self.nuts_at(scene.MINT))

    def test_the_extra_step_works_and_falls_back_to_the_mints_own_info(self) -> None:
        for front, path, changes in SITES:
            print(f"\n{front} with {changes}", end=" ")
            mint = MINTS[front] + path
            with with_extra_step(front, changes, path):
                with gateway():
                    self.assertIn("identity", probe(mint))
                    keys = f"{MINTS[front]}/.well-known/ohttp-gateway"
                    for url in [f"{mint}/v1/info", keys]:
                        headers = wallet.fetch(url).headers
                        allowed = headers.get_all("Access-Control-Allow-Origin")
                        self.assertEqual(allowed, ["*"])
                self.assertLessEqual({"4", "5"}, self.nuts_at(mint))

    def test_a_gateway_that_hangs_costs_no_info(self) -> None:
        for front, mint in MINTS.items():
            with with_extra_step(front), gateway() as hanging:
                self.assertIn("26", self.nuts_at(mint))
                hanging.processes[0].send_signal(signal.SIGSTOP)
                self.assertNotIn("26", self.nuts_at(mint))

    def test_a_gateway_that_cannot_reach_the_mint_costs_no_info(self) -> None:
        for front, mint in MINTS.items():
            with with_extra_step(front), gateway(target="http://127.0.0.1:1"):
                self.assertNotIn("26", self.nuts_at(mint))

    def test_a_fresh_wallet_mints_while_the_gateway_is_stopped(self) -> None:
        # Without wrap, the wallet waits on a WebSocket.
        changes = {"location / {": f"{WEBSOCKET}\nlocation / {{"}
        with with_extra_step("nginx", changes):
            settings = {
                "MINT_URL": MINTS["nginx"],
                "CASHU_DIR": str(scene.WORK.resolve() / "without-ohttp"),
                "SSL_CERT_FILE": "ca.pem",
            }
            command = [scene.CACHE / "nutshell/bin/cashu", "invoice", "8"]
            cashu = scene.spawn("without-ohttp", command, **settings)
            self.assertEqual(cashu.wait(scene.DEADLINE), 0)
        log = (scene.WORK / "without-ohttp.log").read_text()
        self.assertIn("Balance: 8 sat", log)
