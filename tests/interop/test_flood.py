"""One client's restores leave Nutshell's other wallets served, at the defaults of all."""

import json
import subprocess
import unittest

import scene
import servers
from test_mint_fronts import GATEWAY_PORT, gateway

GATEWAY = f"http://127.0.0.1:{GATEWAY_PORT}"
RELAY_PORT = 8704


class Flood(unittest.TestCase):
    def assert_others_are_served(self, sealed_url: str) -> None:
        node = scene.CACHE / "wallets/node_modules/.bin/node"
        script = [scene.CACHE / "wallets/flood.js", scene.CACHE / "web-wallet"]
        command = [node, *script, scene.MINT, sealed_url, "250"]
        outcome = json.loads(subprocess.check_output(command, timeout=120))
        print(f"\n{outcome}", end=" ")
        for calls in [outcome["newcomer"], outcome["plain"]]:
            self.assertEqual([call["status"] for call in calls], [200, 200, 200])
            self.assertLess(calls[0]["floodAnswered"], outcome["flood"]["200"])

    def test_through_a_relay(self) -> None:
        config = f"trusted_proxies: [127.0.0.1]\nroutes: [{{ mint: '{GATEWAY}' }}]"
        with gateway(), servers.relay(RELAY_PORT, config):
            self.assert_others_are_served(f"http://127.0.0.1:{RELAY_PORT}/")

    def test_straight_at_the_gateway(self) -> None:
        with gateway():
            self.assert_others_are_served(f"{GATEWAY}/.well-known/ohttp-gateway")
