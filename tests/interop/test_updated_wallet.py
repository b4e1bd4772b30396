"""A wallet that has users gets the guide's boot file, and each mint sees what the guide says."""

import json
import unittest

import scene
import servers
import web_wallet
from test_mint_fronts import gateway

# The ports of fronts/four-mints.nginx, and those of the relays in the page's boot file.
SAVED, SAVED_WITHOUT_GATEWAY, PREVIEWED, STRANGER = 8470, 8471, 8472, 8473
RELAY_PORTS = [8711, 8712]
FIRST_CONTACT = ["/v1/info", "/.well-known/ohttp-gateway?signed_keys"]


def url(port: int) -> str:
    return f"https://localhost:{port}"


class UpdatedWallet(unittest.TestCase):
    def setUp(self) -> None:
        work = scene.WORK.resolve()
        self.log = work / "four-mints-calls.json"
        config = work / "four-mints.nginx"
        config.write_bytes((servers.FRONTS / config.name).read_bytes())
        self.enterContext(gateway())
        nginx = ["nginx", "-p", work, "-c", config]
        self.enterContext(servers.Server("four-mints", SAVED, nginx))
        routes = [
            {"path": f"/{port}", "mint": url(port), "tls": {"ca_file": "ca.pem"}}
            for port in [SAVED, SAVED_WITHOUT_GATEWAY, PREVIEWED, STRANGER]
        ]
        # The second relay does not even list the mint that has no gateway.
        for port, own in zip(RELAY_PORTS, [routes, [routes[0], *routes[2:]]]):
            self.enterContext(servers.relay(port, f"routes: {json.dumps(own)}"))

    def direct_contacts(self, port: int) -> list[str]:
        calls = [json.loads(line) for line in self.log.read_text().splitlines()]
        return [
            call["target"]
            for call in calls
            if call["port"] == port and call["agent"] != "oblivious-relay"
        ]

    def test_each_mint_sees_only_the_contacts_that_the_guide_promises(self) -> None:
        job = {
            "saved": [url(SAVED), url(SAVED_WITHOUT_GATEWAY)],
            "previewed": url(PREVIEWED),
            "stranger": url(STRANGER),
            "relays": [f"http://127.0.0.1:{port}" for port in RELAY_PORTS],
        }
        with web_wallet.opened("updated-wallet.js") as run_page:
            first, after_reload = run_page(job), run_page(job)
        for outcome in [first, after_reload]:
            reached = ["sealed", "direct", "sealed", "sealed"]
            self.assertEqual(outcome.get("reached"), reached, outcome)
            self.assertIn(outcome["received"], [7, 8])
        [question] = first["questions"]
        self.assertIn(url(SAVED_WITHOUT_GATEWAY), question)
        self.assertEqual(after_reload["questions"], [])

        self.assertEqual(self.direct_contacts(SAVED), FIRST_CONTACT)
        self.assertEqual(self.direct_contacts(PREVIEWED), FIRST_CONTACT)
        self.assertEqual(self.direct_contacts(STRANGER), [])
        self.assertIn("/v1/ws", self.direct_contacts(SAVED_WITHOUT_GATEWAY))
