"""What one client cancels gets no shared connection closed, at real servers with their defaults."""

import socket
import time
import unittest
from concurrent.futures import ThreadPoolExecutor

import ledger
import scene
import servers
from test_deliveries import PORT, ROUTES, await_service, post

DATA, HEADERS, RESET, SETTINGS = 0, 1, 3, 4
END_HEADERS = 4
ROUNDS = 12
AT_ONCE = 90
FIELDS = {
    b":method": b"POST",
    b":scheme": b"http",
    b":path": b"/2",
    b":authority": b"relay.test",
    b"content-type": b"message/ohttp-chunked-req",
}
HEAD = b"".join(
    bytes([0, len(name)]) + name + bytes([len(value)]) + value
    for name, value in FIELDS.items()
)


def frame(kind: int, flags: int, stream: int, payload: bytes) -> bytes:
    return (
        len(payload).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + payload
    )


def open_and_cancel() -> None:
    with socket.create_connection(("127.0.0.1", PORT)) as client:
        client.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(SETTINGS, 0, 0, b""))
        for first in range(1, 2 * ROUNDS * AT_ONCE, 2 * AT_ONCE):
            streams = range(first, first + 2 * AT_ONCE, 2)
            for stream in streams:
                head = frame(HEADERS, END_HEADERS, stream, HEAD)
                client.sendall(head + frame(DATA, 0, stream, b"x"))
            # Streams that are cancelled sooner never leave the relay.
            time.sleep(0.1)
            client.sendall(
                b"".join(frame(RESET, 0, s, (8).to_bytes(4)) for s in streams)
            )


class Cancels(unittest.TestCase):
    def assert_payment_outlives_cancels_at(self, name: str) -> None:
        with servers.gateway(), servers.front(name), servers.relay(PORT, ROUTES):
            await_service()
            ledger.RELEASE.unlink(missing_ok=True)
            body = f"hold beside cancels at {name}".encode()
            with ThreadPoolExecutor(1) as pool:
                payment = pool.submit(post, "2", body)
                try:
                    scene.wait_until(lambda: ledger.deliveries(body), "the payment")
                    open_and_cancel()
                    # The relay holds resets back, so the payment must outwait some.
                    time.sleep(8)
                finally:
                    ledger.RELEASE.touch()
            self.assertEqual(payment.result(), 200)

    def test_haproxy(self) -> None:
        self.assert_payment_outlives_cancels_at("haproxy")

    def test_nginx(self) -> None:
        self.assert_payment_outlives_cancels_at("nginx")

    def test_envoy(self) -> None:
        self.assert_payment_outlives_cancels_at("envoy")
