"""Real wallets end with the right balance, whatever one of their relays does."""

import os
import random
import re
import subprocess
import tempfile
import unittest

import cheats
import parties
import scene
import servers
import web_wallet
from test_mint_fronts import OWN_GATEWAY, gateway
from test_wallets import invoice

MINT = parties.MINTS["nginx"]
RELAY_PORT = 8705
HONEST = f"http://127.0.0.1:{RELAY_PORT}"


class Collecting(unittest.TestCase):
    def setUp(self) -> None:
        self.home = os.path.abspath(tempfile.mkdtemp(dir=scene.WORK))
        self.ledger = self.enterContext(cheats.serving(cheats.Ledger, 3338))
        self.enterContext(gateway(target=self.ledger.url))
        self.enterContext(parties.mint_front("nginx", OWN_GATEWAY))
        route = f'{{ mint: "{MINT}", tls: {{ ca_file: ca.pem }} }}'
        config = f"key_tunnels: true\nroutes: [{route}]"
        self.enterContext(servers.relay(RELAY_PORT, config))

    def start(self, handler: type[cheats.Passing]) -> str:
        self.front = self.enterContext(cheats.serving(handler, RELAY_PORT))
        seed = int(os.environ.get("SEED") or random.randrange(10**6))
        print(f"SEED={seed}", end=" ", flush=True)
        self.front.random.seed(seed)
        return self.front.url

    def cashu(self, relays: list[str], owner: str, *arguments: str) -> str:
        flags = [f"--relay={relay}" for relay in relays]
        wrap = [scene.RELAY_BINARY, "wrap", *flags, "--ca-file", "ca.pem", "--"]
        env = {"HOME": self.home, "MINT_URL": MINT, "CASHU_DIR": f"{self.home}/{owner}"}
        command = [*wrap, scene.CACHE / "nutshell/bin/cashu", *arguments]
        result = subprocess.run(
            command, env=env, capture_output=True, text=True, timeout=120, check=False
        )
        printed = result.stdout + result.stderr
        self.assertEqual(result.returncode, 0, printed)
        self.assertNotIn("safe to pay", printed)
        return printed

    def pay_with_nutshell(self, relays: list[str]) -> None:
        # A first run needs a tunnel, which the test's own relay does not pass.
        [lock] = set(
            re.findall(r"P2PK:\w+", self.cashu([HONEST], "bob", "lock", "p2pk"))
        )
        self.cashu(relays, "alice", "invoice", "255")
        for sending in [
            ["send", "40", "--lock", lock],
            ["send", "100", "--force-swap"],
        ]:
            [token] = re.findall(r"cashuB\S+", self.cashu(relays, "alice", *sending))
            self.assertIn("Received", self.cashu(relays, "bob", "receive", token))
        paid = self.cashu(relays, "bob", "pay", "--yes", invoice(90))
        self.assertIn("Invoice paid", paid)

        balances = [
            self.cashu([HONEST], owner, "balance") for owner in ["alice", "bob"]
        ]
        sats = re.findall(r"Balance: (\d+) sat", "".join(balances))
        self.assert_nothing_lost(sum(map(int, sats)))

    def pay_in_chromium(self, relays: list[str]) -> None:
        balance = 0
        with web_wallet.opened() as run_page:
            for _ in range(2):
                job = {"relay": relays, "mint": MINT, "platform": "browser"}
                outcome = run_page(job | {"invoice": invoice(8), "forgetful": True})
                self.assertEqual(outcome.get("melt"), "PAID", outcome)
                balance += outcome["balance"]
        self.assert_nothing_lost(balance)

    def assert_nothing_lost(self, balance: int) -> None:
        print(self.front.played, end=" ")
        self.assertTrue(self.front.played)
        self.assertEqual(balance, cheats.outstanding(self.ledger))
        requests = [request for _, request, _ in self.ledger.payments]
        self.assertEqual(len(requests), len(set(requests)), "one ran twice")

    def test_nutshell_with_a_relay_that_cheats(self) -> None:
        self.pay_with_nutshell([self.start(cheats.Cheat), HONEST])

    def test_nutshell_with_one_relay_whose_connection_breaks(self) -> None:
        self.pay_with_nutshell([self.start(cheats.Breaking)])

    def test_chromium_with_a_relay_that_cheats(self) -> None:
        self.pay_in_chromium([self.start(cheats.Cheat), HONEST])

    def test_chromium_with_one_relay_whose_connection_breaks(self) -> None:
        self.pay_in_chromium([self.start(cheats.Breaking)])
