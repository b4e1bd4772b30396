"""Unmodified wallets pay at an unmodified mint, through wrap, the relay and gateway."""

import base64
import json
import re
import subprocess
import unittest

import parties
import wallet
from parties import MINTS, OTHER_MINT
from scene import CACHE, HERE, MINT, WORK, wait_until

PUBLIC_PATHS = {"/.well-known/ohttp-gateway", "/v1/info"}


def invoice(sats: int) -> str:
    """One of another node's. The mint's own count as paid after a few seconds."""
    command = [CACHE / "nutshell/bin/python", HERE / "wallets/invoice.py", str(sats)]
    return subprocess.check_output(command, text=True, timeout=60).strip()


class Wallets(unittest.TestCase):
    def assert_unseen(self, user: parties.User, front: str) -> None:
        self.assertEqual(parties.paths_seen_by(front), PUBLIC_PATHS)
        self.assertEqual(user.direct_contacts(), 0)

    def test_nutshell_mints_sends_receives_and_melts(self) -> None:
        mint = MINTS["nginx"]
        with parties.mint_front("nginx"), parties.user_of(mint) as user:

            def cashu(owner: str, *arguments: str) -> str:
                settings = {"MINT_URL": mint, "CASHU_DIR": str(WORK.resolve() / owner)}
                return user.wrap(CACHE / "nutshell/bin/cashu", *arguments, **settings)

            self.assertIn("Balance: 64 sat", cashu("alice", "invoice", "64"))
            [token] = re.findall(r"cashuB(\S+)", cashu("alice", "send", "32"))
            self.assertIn(mint.encode(), base64.urlsafe_b64decode(token + "=="))
            received = cashu("bob", "receive", f"cashuB{token}")
            self.assertRegex(received, r"Received 3[12] sat")
            self.assertIn("Invoice paid", cashu("bob", "pay", "--yes", invoice(8)))
            self.assert_unseen(user, "nginx")

    def test_cashu_ts_mints_sends_receives_and_melts(self) -> None:
        mint, node = MINTS["caddy"], CACHE / "wallets/node_modules/.bin/node"
        with parties.mint_front("caddy"), parties.user_of(mint) as user:
            script = CACHE / "wallets/pay.js"
            result = json.loads(user.wrap(node, script, mint, invoice(8)))
            self.assertEqual((result["amounts"][0], result["melt"]), (64, "PAID"))
            self.assertIn(result["amounts"][1], [31, 32])
            self.assert_unseen(user, "caddy")

    def test_curl_is_sealed_and_without_wrap_is_caught(self) -> None:
        mint = MINTS["nginx"]
        with parties.mint_front("nginx"), parties.user_of(mint) as user:
            keys = user.wrap("curl", "--fail", f"{mint}/v1/keys")
            self.assertEqual(keys.encode(), wallet.fetch(f"{MINT}/v1/keys").body)
            self.assert_unseen(user, "nginx")
            self.assertNotEqual(user.run("curl", f"{mint}/v1/keys").returncode, 0)
            wait_until(user.direct_contacts, "the tripwire")

    def test_wrap_speaks_to_the_ohttp_gateway_crate(self) -> None:
        with parties.user_of(OTHER_MINT) as user:
            keys = user.wrap("curl", "--fail", f"{OTHER_MINT}/v1/keys")
            self.assertEqual(keys.encode(), wallet.fetch(f"{MINT}/v1/keys").body)
            self.assertEqual(user.direct_contacts(), 0)
