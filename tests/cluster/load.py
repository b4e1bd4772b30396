"""Wallets that pay while a test changes the cluster."""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cluster import CLIENT, PATIENCE, eventually
from echo_gateway import Gateway

SLOW_PAYMENTS = 12


@contextmanager
def paying(gateway: Gateway, url: str, ca: Path | str = "") -> Iterator[None]:
    """Quick payments go on throughout, and slow ones wait at the gateway until the end.

    Each must be answered, and must reach the gateway once.
    """
    command = ["node", Path(__file__).with_name("wallets.mjs"), url, CLIENT, ca]
    before = len(gateway.bodies)

    def arrived(kind: bytes) -> int:
        return sum(body.startswith(kind) for body in gateway.bodies[before:])

    def wait_for_more() -> None:
        wanted = {kind: arrived(kind) + 20 for kind in [b"http1", b"http2"]}
        eventually("payments", lambda: all(arrived(k) > n for k, n in wanted.items()))

    gateway.release.clear()
    with tempfile.TemporaryFile() as report:
        wallets = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=report)
        try:
            wallets.stdin.write(b"pay slowly\n")
            wallets.stdin.flush()
            eventually("slow payments", lambda: arrived(b"slow") == SLOW_PAYMENTS)
            wait_for_more()
            yield
            wait_for_more()
            gateway.release.set()
            wallets.stdin.close()
            assert wallets.wait(PATIENCE) == 0
        finally:
            wallets.kill()
        report.seek(0)
        payments = [json.loads(line) for line in report]

    failed = [p for p in payments if p["outcome"] != f"200 {p['body']}"]
    assert not failed, f"{len(failed)} of {len(payments)} failed: {failed[:10]}"
    sent = sorted(payment["body"].encode() for payment in payments)
    assert sorted(gateway.bodies[before:]) == sent, "a payment arrived twice"
    print(f"{len(sent)} payments; none failed or ran twice")
