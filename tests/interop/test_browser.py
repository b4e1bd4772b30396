"""A page in Chromium calls the relay with `fetch`, across origins."""

import json
import unittest

import browser
import wallet
from scene import RELAY, RELAY_TLS


class Browser(unittest.TestCase):
    def assert_readable(self, seen, status):
        self.assertEqual((seen["type"], seen.get("status")), ("cors", status), seen)

    def test_page_reaches_the_mint(self):
        with wallet.envelope("/v1/info") as (sealed, unseal):
            [seen] = browser.post(sealed, f"{RELAY_TLS}/https://localhost:8444/")
            self.assert_readable(seen, 200)
            status, body = unseal(bytes(seen["body"]))
        self.assertEqual(status, 200, body)
        self.assertEqual(json.loads(body)["pubkey"], wallet.mint_key())

    def test_page_reads_retry_after(self):
        url = f"{RELAY}/once-an-hour"
        with wallet.envelope("/v1/info") as (sealed, _):
            first, second = browser.post(sealed, url, url)
        # The preflight must not have used up the only request.
        self.assert_readable(first, 200)
        self.assert_readable(second, 429)
        self.assertAlmostEqual(int(second["headers"]["retry-after"]), 3600, delta=60)
