"""Each mix of a released and a new client, relay and gateway works, on what either stored."""

import itertools
import os
import subprocess
import tempfile
import unittest
from pathlib import Path

import parties
import scene
from servers import Server
from test_mint_fronts import GATEWAY_PORT, OWN_GATEWAY

RELEASED = scene.CACHE / "released"
BINARIES = {"released": RELEASED / "bin/oblivious-relay", "new": scene.RELAY_BINARY}
PACKAGES = {"released": RELEASED, "new": scene.CACHE / "web-wallet"}
MINT = parties.MINTS["nginx"]
RELAY_PORT = 8703
RELAY = f"http://127.0.0.1:{RELAY_PORT}"


def gateway(version: str, home: Path) -> Server:
    flags = ["--target", scene.MINT, "--listen", f"127.0.0.1:{GATEWAY_PORT}"]
    command = [BINARIES[version], "gateway", *flags, "--state-dir", home / "gateway"]
    return Server("mixed-gateway", GATEWAY_PORT, command)


def relay(version: str) -> Server:
    flags = ["--mint", MINT, "--key-tunnels", "--listen", f"127.0.0.1:{RELAY_PORT}"]
    command = ["env", "SSL_CERT_FILE=ca.pem", BINARIES[version], "serve", *flags]
    return Server("mixed-relay", RELAY_PORT, command)


def run(home: Path, *command: str | Path) -> tuple[str, str]:
    env = {"PATH": os.environ["PATH"], "HOME": home, "NODE_EXTRA_CA_CERTS": "ca.pem"}
    result = subprocess.run(
        command, env=env, capture_output=True, text=True, timeout=60, check=False
    )
    return result.stdout, result.stderr


@unittest.skipUnless(RELEASED.exists(), "the checkout has no history")
class Released(unittest.TestCase):
    def assert_clients_work(self, version: str, home: Path) -> None:
        curl = ["curl", "--silent", "--output", "/dev/null", "-w", "%{http_code}\n"]
        get = [*curl, f"{MINT}/v1/keysets"]
        post = [*curl[1:], "--json", '{"Ys":[]}', f"{MINT}/v1/checkstate"]
        wrap = [BINARIES[version], "wrap", "--relay", RELAY, "--ca-file", "ca.pem"]
        statuses, told = run(home, *wrap, "--", *get, "--next", *post)
        self.assertEqual(statuses, "200\n200\n", told)
        self.assertNotIn("has changed", told)

        node = scene.CACHE / "wallets/node_modules/.bin/node"
        script = [scene.CACHE / "wallets/call.js", PACKAGES[version]]
        statuses, told = run(home, node, *script, RELAY, MINT, home / "store.json")
        self.assertEqual(statuses, "200\n200\n", told)

    def test_each_mix_works_behind_the_released_recipe(self) -> None:
        def new_home() -> Path:
            return Path(tempfile.mkdtemp(dir=scene.WORK)).resolve()

        # The released programs come first, so the new ones open what those stored.
        lasting = new_home()
        lines = parties.recipe("nginx", RELEASED / "source/docs/cashu.md")
        with parties.mint_front("nginx", OWN_GATEWAY, lines):
            for at_mint, between in itertools.product(BINARIES, repeat=2):
                with gateway(at_mint, lasting), relay(between):
                    for client in BINARIES:
                        print(f"\n{client}, {between}, {at_mint}", end=" ")
                        self.assert_clients_work(client, new_home())
                        self.assert_clients_work(client, lasting)
