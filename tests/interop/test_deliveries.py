"""Promise 5 against real servers: a request reaches the gateway at most once."""

import itertools
import threading
import unittest
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from http.client import IncompleteRead

import credentials
import ledger
import scene
import servers
import wallet

PORT = 8502
# In place of a status: a server was killed between the head and the body of its answer.
CUT = 0
ROUTES = """
rate_limit: off
routes:
  - {path: /2, gateway: "https://localhost:8501/x", tls: {ca_file: ca.pem}}
  - {path: /1.1, gateway: "https://localhost:8501/x", tls: {ca_file: ca.pem}, http_version: "1.1"}
"""
VERSIONS = ["2", "1.1"]
NUMBERS = itertools.count()


def pay(version: str, kind: str = "pay") -> tuple[bytes, int]:
    body = f"{kind} {next(NUMBERS)}".encode()
    return body, post(version, body)


def post(version: str, body: bytes) -> int:
    try:
        return wallet.fetch(f"http://127.0.0.1:{PORT}/{version}", body).status
    except IncompleteRead:
        return CUT


def await_service() -> None:
    for version in VERSIONS:
        scene.wait_until(lambda path=version: pay(path)[1] == 200, "the gateway")


class Deliveries(unittest.TestCase):
    def assert_survives(self, fault: Callable[[], None]) -> None:
        """A payment in each version is at the gateway, and more keep coming, as `fault` strikes."""
        await_service()
        ledger.RELEASE.unlink(missing_ok=True)
        held = {version: f"hold {next(NUMBERS)}".encode() for version in VERSIONS}
        done, results = threading.Event(), []

        def keep_paying(version: str) -> None:
            for _ in range(3000):
                results.append(pay(version))
                if done.wait(0.005):
                    return

        with ThreadPoolExecutor(8) as pool:
            work = [pool.submit(post, *payment) for payment in held.items()]
            work += [pool.submit(keep_paying, version) for version in VERSIONS * 2]
            try:
                scene.wait_until(
                    lambda: all(map(ledger.deliveries, held.values())), "the payments"
                )
                fault()
                # A reload takes effect a little after its signal.
                enough = len(results) + 150
                scene.wait_until(lambda: len(results) >= enough, "further payments")
            finally:
                ledger.RELEASE.touch()
                done.set()
        for future in work:
            future.result()
        await_service()

        delivered = ledger.count()
        self.assertEqual([delivered[body] for body in held.values()], [1, 1])
        for body, status in results:
            self.assertIn(delivered[body], [1] if status == 200 else [0, 1], body)

    def assert_delivers_once_through(self, name: str) -> None:
        with (
            servers.gateway() as gateway,
            servers.front(name) as front,
            servers.relay(PORT, ROUTES),
        ):
            for version in VERSIONS:
                for _ in range(3):
                    await_service()
                body, status = pay(version, "close")
                self.assertEqual(ledger.deliveries(body), 1, version)
                self.assertIn(status, [502, 503])
            for server in gateway, front:
                for fault in server.kill, server.restart, server.reload:
                    self.assert_survives(fault)

    def test_haproxy(self) -> None:
        self.assert_delivers_once_through("haproxy")

    def test_nginx(self) -> None:
        self.assert_delivers_once_through("nginx")

    def test_caddy(self) -> None:
        self.assert_delivers_once_through("caddy")

    def test_envoy(self) -> None:
        self.assert_delivers_once_through("envoy")

    def test_a_gateway_with_the_plainest_self_signed_certificate(self) -> None:
        new = "req -x509 -noenc -newkey rsa:2048 -subj /CN=localhost"
        credentials.openssl(scene.WORK, f"{new} -keyout own-key.pem -out own.pem")
        route = (
            "{path: /2, gateway: 'https://localhost:8500/x', tls: {ca_file: own.pem}}"
        )
        with (
            servers.gateway("--certfile", "own.pem", "--keyfile", "own-key.pem"),
            servers.relay(PORT, f"routes: [{route}]"),
        ):
            body, status = pay("2")
        self.assertEqual((status, ledger.deliveries(body)), (200, 1))
