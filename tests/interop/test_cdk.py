"""A wallet pays at an unmodified cdk-mintd, through wrap, the relay and gateway."""

import json
import subprocess
import unittest

import parties
import scene
import servers
from test_mint_fronts import OWN_GATEWAY, gateway, probe
from test_wallets import PUBLIC_PATHS, invoice

PORT = 8085
CONFIG = f"""
[info]
url = "{parties.MINTS["caddy"]}/"
listen_host = "127.0.0.1"
listen_port = {PORT}
mnemonic = "env:MNEMONIC"
[database]
engine = "sqlite"
[payment_backend]
backend = "fakewallet"
[fake_wallet]
fee_percent = 0.02
reserve_fee_min = 1
min_delay_time = 0
max_delay_time = 1
"""
# BIP 39's first test vector.
MNEMONIC = "abandon " * 11 + "about"


def cdk_mintd() -> servers.Server:
    folder = scene.WORK.resolve() / "cdk"
    folder.mkdir()
    (folder / "config.toml").write_text(CONFIG)
    program = ["env", f"MNEMONIC={MNEMONIC}", f"{scene.CACHE}/cdk/bin/cdk-mintd"]
    command = [*program, "--work-dir", str(folder)]
    new_mint = ["config", "init", "--new-mint", "--file", f"{folder}/config.toml"]
    subprocess.run([*command, *new_mint], stdout=subprocess.DEVNULL, check=True)
    return servers.Server("cdk-mintd", PORT, command)


class Cdk(unittest.TestCase):
    def test_cashu_ts_mints_sends_receives_and_melts(self) -> None:
        mint = parties.MINTS["caddy"]
        changes = OWN_GATEWAY | {scene.MINT_AUTHORITY: f"127.0.0.1:{PORT}"}
        node = scene.CACHE / "wallets/node_modules/.bin/node"
        with (
            cdk_mintd(),
            gateway(target=f"http://127.0.0.1:{PORT}"),
            parties.mint_front("caddy", changes),
            parties.user_of(mint) as user,
        ):
            self.assertIn("identity", probe(mint))
            paying = [node, scene.CACHE / "wallets/pay.js", mint, invoice(8)]
            result = json.loads(user.wrap(*paying))
            self.assertEqual((result["amounts"][0], result["melt"]), (64, "PAID"))
            self.assertEqual(parties.paths_seen_by("caddy"), PUBLIC_PATHS)
