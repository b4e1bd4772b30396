"""The relay's own `probe` command speaks OHTTP that ohttp-gateway understands."""

import json
import subprocess
import unittest

import wallet
from scene import GATEWAY, MINT, RELAY, RELAY_BINARY, RELAY_TLS


def probe(relay_url, *flags, target=f"{MINT}/v1/info"):
    command = [RELAY_BINARY, "probe", relay_url, "--target", target, "--json", *flags]
    result = subprocess.run(command, stdout=subprocess.PIPE, timeout=30, check=False)
    return result.returncode, json.loads(result.stdout)


class Probe(unittest.TestCase):
    def assert_reaches_the_mint(self, relay_url, *flags):
        status, report = probe(relay_url, *flags)
        self.assertEqual((status, report["ok"]), (0, True), report)
        self.assertEqual(report["answer"]["status"], 200)
        info = json.loads(report["answer"]["body"])
        self.assertEqual(info["pubkey"], wallet.mint_key())

    def test_keys_from_the_gateway(self):
        keys = f"{GATEWAY}/ohttp-configs"
        self.assert_reaches_the_mint(f"{RELAY}/direct", "--keys", keys)

    def test_keys_from_the_relay_at_a_wallet_url(self):
        url = f"{RELAY_TLS}/https://localhost:8444/"
        self.assert_reaches_the_mint(url, "--ca-file", "ca.pem")

    def test_target_that_the_gateway_refuses(self):
        status, report = probe(f"{RELAY}/direct", target="http://127.0.0.1:8444/")
        self.assertEqual((status, report["ok"]), (1, False), report)
        self.assertIn("400", report["steps"][-1]["detail"])
