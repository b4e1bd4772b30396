"""`status` at its default ports, which are free only in the scene's own network."""

import subprocess
import unittest

from scene import MINT, RELAY_BINARY
from servers import Server


def status(*flags):
    command = [RELAY_BINARY, "status", *flags]
    return subprocess.run(
        command, capture_output=True, text=True, timeout=30, check=False
    )


class Status(unittest.TestCase):
    def test_cron_does_not_take_a_gateway_for_the_relay_that_is_down(self):
        gateway = [
            RELAY_BINARY,
            "gateway",
            "--target",
            MINT,
            "--state-dir",
            "status-state",
        ]
        gateway += ["--listen", "127.0.0.1:8790", "--admin", "127.0.0.1:9459"]
        with Server("gateway-beside-a-dead-relay", 9459, gateway):
            self.assertEqual(status().returncode, 0)
            named = status("--quiet", "--admin", "127.0.0.1:9459")
            self.assertEqual((named.returncode, named.stdout), (0, ""))
            unnamed = status("--quiet")
            self.assertEqual(unnamed.returncode, 1)
            self.assertIn("9458", unnamed.stderr)
