"""A wallet uses Nutshell through the relay and ohttp-gateway."""

import json
import unittest

import wallet
from scene import GATEWAY, MINT, RELAY, RELAY_TLS

DIRECT = f"{RELAY}/direct"
QUOTES = "/v1/mint/quote/bolt11"


class Cashu(unittest.TestCase):
    def assert_quote_round_trip(self, relay_url):
        status, body = wallet.ask(relay_url, QUOTES, {"amount": 21, "unit": "sat"})
        self.assertEqual(status, 200, body)
        created = json.loads(body)
        self.assertRegex(created["request"], "^lnbc210n1", "not an invoice for 21 sat")

        status, body = wallet.ask(relay_url, f"{QUOTES}/{created['quote']}")
        self.assertEqual(status, 200, body)
        self.assertEqual(json.loads(body)["request"], created["request"])

    def test_info(self):
        status, body = wallet.ask(DIRECT, "/v1/info")
        self.assertEqual(status, 200, body)
        info = json.loads(body)
        self.assertRegex(info["version"], "^Nutshell/")
        self.assertEqual(info["pubkey"], wallet.mint_key())

    def test_quote_is_created_and_read_back(self):
        self.assert_quote_round_trip(DIRECT)

    def test_cashu_error_is_unchanged(self):
        path = f"{QUOTES}/no-such-quote"
        expected = wallet.fetch(MINT + path)
        self.assertEqual(expected.status, 400)
        self.assertEqual(json.loads(expected.body).keys(), {"code", "detail"})
        self.assertEqual(wallet.ask(DIRECT, path), (expected.status, expected.body))

    def test_gateway_error_is_unchanged(self):
        # Unlike a Cashu error this one is not encrypted, so a relay could rewrite it.
        with wallet.envelope("/v1/info") as (sealed, _):
            damaged = sealed[:-1]
        expected = wallet.fetch(f"{GATEWAY}/gateway", damaged)
        self.assertEqual(expected.status, 400)
        answer = wallet.fetch(DIRECT, damaged)
        self.assertEqual((answer.status, answer.body), (expected.status, expected.body))
        self.assertNotIn("Proxy-Status", answer.headers)

    def test_gateway_request_id_does_not_mark_the_wallet(self):
        with wallet.envelope("/v1/info") as (sealed, _):
            unrelayed = wallet.fetch(f"{GATEWAY}/gateway", sealed)
            answer = wallet.fetch(DIRECT, sealed)
        self.assertIn("X-Request-Id", unrelayed.headers)
        self.assertEqual(answer.status, 200)
        self.assertNotIn("X-Request-Id", answer.headers)

    def test_keys_are_unchanged(self):
        answer = wallet.fetch(DIRECT)
        self.assertEqual((answer.status, answer.body), (200, wallet.gateway_keys()))
        self.assertEqual(answer.headers["Content-Type"], "application/ohttp-keys")

    def test_wallet_url_of_a_gateway_route(self):
        self.assert_quote_round_trip(f"{RELAY_TLS}/https://localhost:8444/")

    def test_mint_route(self):
        self.assert_quote_round_trip(f"{RELAY_TLS}/mint")

    def test_wallet_url_of_a_mint_route(self):
        self.assert_quote_round_trip(f"{RELAY_TLS}/https://localhost:8445/")

    def test_discovered_gateway(self):
        self.assert_quote_round_trip(f"{RELAY_TLS}/https://localhost:8446/")

    def test_keys_in_place_of_purposes_are_no_opt_in(self):
        with wallet.envelope("/v1/info") as (sealed, _):
            gateway = "https://localhost:8447/"
            unrelayed = wallet.fetch(f"{gateway}.well-known/ohttp-gateway", sealed)
            answer = wallet.fetch(f"{RELAY_TLS}/{gateway}", sealed)
        self.assertEqual((unrelayed.status, answer.status), (200, 403))
