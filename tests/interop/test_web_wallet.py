"""A page in Chromium pays at Nutshell with cashu-ts and oblivious-fetch."""

import json
import signal
import tempfile
import unittest
from pathlib import Path

import scene
import servers
import test_wallets
import web_wallet
from servers import FRONTS, Server
from web_wallet import Json

# The ports of fronts/web-wallet.nginx.
MINT_PORT, RELAY_PORT, FORGER_PORT, OPENED_PORT = 8460, 8461, 8462, 8463
MINT = f"https://localhost:{MINT_PORT}"
INFO = ("GET", "/v1/info")
KEYS = ("GET", "/.well-known/ohttp-gateway")
ALREADY_SPENT = 11001


def gateway(port: int, state: Path, target: str) -> Server:
    flags = ["--target", target, "--state-dir", str(state)]
    command = [scene.RELAY_BINARY, "gateway", *flags, "--listen", f"127.0.0.1:{port}"]
    return Server(f"gateway-{port}", port, command)


def job(relay_port: int, platform: str = "browser") -> Json:
    return {
        "relay": f"https://localhost:{relay_port}",
        "mint": MINT,
        "invoice": test_wallets.invoice(8),
        "platform": platform,
    }


class WebWallet(unittest.TestCase):
    def setUp(self) -> None:
        work = scene.WORK.resolve()
        self.state = Path(tempfile.mkdtemp(dir=work))
        self.log = work / "web-wallet-calls.json"
        self.log.unlink(missing_ok=True)
        # nginx finds its files beside its config.
        config = work / "web-wallet.nginx"
        config.write_bytes((FRONTS / config.name).read_bytes())
        nginx = Server("web-wallet", MINT_PORT, ["nginx", "-p", work, "-c", config])
        route = f"routes: [{{ path: /, mint: '{MINT}', tls: {{ ca_file: ca.pem }} }}]"

        self.gateway = self.enterContext(gateway(3360, self.state, scene.MINT))
        self.enterContext(nginx)
        self.enterContext(servers.relay(8660, route))
        self.run_page = self.enterContext(web_wallet.opened())

    def calls(self, port: int) -> list[Json]:
        calls = [json.loads(line) for line in self.log.read_text().splitlines()]
        return [call for call in calls if call["port"] == port]

    def assert_mint_saw_browser_once(self) -> None:
        direct = [c for c in self.calls(MINT_PORT) if c["agent"] != "oblivious-relay"]
        self.assertEqual([(c["method"], c["path"]) for c in direct], [INFO, KEYS])

    def assert_paid(self, outcome: Json, platform: str) -> None:
        self.assertEqual(outcome.get("melt"), "PAID", outcome)
        self.assertIn(outcome["amounts"], [[64, 31], [64, 32]])
        self.assertEqual(outcome["spentTwice"], ALREADY_SPENT)
        self.assertTrue(outcome["subscribed"])
        self.assertEqual(outcome["hasSubtle"], platform == "browser")

    def pay_before_and_after_a_new_key(self, platform: str) -> None:
        self.assert_paid(self.run_page(job(RELAY_PORT, platform)), platform)
        # The old key is gone at once, so the relay's copy is stale too.
        self.gateway.stop(signal.SIGTERM)
        (self.state / "keys.json").unlink()
        self.gateway.start()
        self.assert_paid(self.run_page(job(RELAY_PORT, platform)), platform)
        self.assert_mint_saw_browser_once()

    def test_pays_reloads_and_pays_with_a_new_key(self) -> None:
        self.pay_before_and_after_a_new_key("browser")
        calls = self.calls(MINT_PORT) + self.calls(RELAY_PORT)
        self.assertEqual({(c["cookie"], c["referrer"]) for c in calls}, {("", "")})

    def test_pays_with_no_crypto_subtle(self) -> None:
        self.pay_before_and_after_a_new_key("no-subtle")

    def test_pays_with_the_fetch_of_react_native(self) -> None:
        self.pay_before_and_after_a_new_key("react-native")

    def test_a_relay_that_forges_keys_gets_only_the_request_for_the_info(self) -> None:
        with gateway(3361, self.state / "forged", f"http://127.0.0.1:{OPENED_PORT}"):
            outcome = self.run_page(job(FORGER_PORT))
        self.assertEqual(outcome.get("code"), "identity-changed", outcome)
        self.assertFalse(outcome["mayHaveRun"])
        sealed = [call for call in self.calls(FORGER_PORT) if call["method"] == "POST"]
        opened = {(call["method"], call["path"]) for call in self.calls(OPENED_PORT)}
        self.assertEqual((len(sealed), opened), (1, {INFO}))
        self.assert_mint_saw_browser_once()
