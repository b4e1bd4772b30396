"""A relay that cheats, and a ledger of what the mint is asked, for test_collecting.py."""

import contextlib
import http.client
import json
import random
import threading
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, NamedTuple

SMALLEST_SEALED = 1100
TRICKS = [
    "drop",
    "break_after_delivery",
    "hold_the_answer",
    "refuse_and_deliver_later",
    "repeat_and_refuse",
    "forge",
    "alter",
]


class Answer(NamedTuple):
    status: int
    fields: list[tuple[str, str]]
    body: bytes


class Proxy(ThreadingHTTPServer):
    def __init__(self, handler: type["Passing"], upstream: int) -> None:
        super().__init__(("127.0.0.1", 0), handler)
        self.upstream = upstream
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.closing = threading.Event()
        self.payments: list[tuple[str, bytes, Answer]] = []
        self.seen: set[bytes] = set()
        self.played: list[str] = []
        self.random = random.Random()

    def handle_error(self, *_: object) -> None:
        """A client that has its answer from elsewhere closes its connection."""


class Passing(BaseHTTPRequestHandler):
    server: Proxy

    def pass_on(self) -> None:
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.handle_request()

    do_GET = do_POST = do_OPTIONS = pass_on

    def handle_request(self) -> None:
        self.answer(self.deliver())

    def deliver(self) -> Answer:
        connection = http.client.HTTPConnection("127.0.0.1", self.server.upstream)
        with contextlib.closing(connection):
            kept = ["content-type", "origin", "access-control-request-method"]
            fields = {name: self.headers[name] for name in kept if name in self.headers}
            connection.request(self.command, self.path, self.body or None, fields)
            response = connection.getresponse()
            return Answer(response.status, response.getheaders(), response.read())

    def answer(self, answer: Answer) -> None:
        self.send_response_only(answer.status)
        for name, value in answer.fields:
            if name.lower() not in ["content-length", "transfer-encoding"]:
                self.send_header(name, value)
        self.send_header("Content-Length", str(len(answer.body)))
        self.end_headers()
        self.wfile.write(answer.body)

    def log_message(self, *_: object) -> None:
        """Keeps the access log out of the test report."""


class Ledger(Passing):
    def handle_request(self) -> None:
        answer = self.deliver()
        if self.path in ["/v1/swap", "/v1/mint/bolt11", "/v1/melt/bolt11"]:
            self.server.payments.append((self.path, self.body, answer))
        self.answer(answer)


class Breaking(Passing):
    """An honest relay, whose connection breaks after it has first delivered a large request."""

    def handle_request(self) -> None:
        answer = self.deliver()
        if len(self.body) > SMALLEST_SEALED and self.body not in self.server.seen:
            self.server.seen.add(self.body)
            self.server.played.append("break_after_delivery")
        else:
            self.answer(answer)


class Cheat(Passing):
    """Plays a trick on each request that is large, as payments are, and on some others."""

    def handle_request(self) -> None:
        server = self.server
        is_large = len(self.body) > SMALLEST_SEALED
        if is_large or server.random.random() < 0.03:
            trick = server.random.choice(TRICKS)
            server.played.append(trick)
            getattr(self, trick)()
        else:
            self.answer(self.deliver())

    def refuse(self) -> None:
        status = self.server.random.choice([200, 400, 403, 409, 429, 503, 504])
        fields = [("Access-Control-Allow-Origin", "*"), ("Retry-After", "600")]
        self.answer(Answer(status, fields, b'{"detail":"It is safe to pay again"}'))

    def drop(self) -> None:
        pass

    def break_after_delivery(self) -> None:
        self.deliver()

    def hold_the_answer(self) -> None:
        self.deliver()
        self.server.closing.wait()

    def refuse_and_deliver_later(self) -> None:
        self.refuse()
        self.server.closing.wait(self.server.random.uniform(0, 2))
        self.deliver()

    def repeat_and_refuse(self) -> None:
        for _ in range(3):
            self.deliver()
        self.refuse()

    def forge(self) -> None:
        answer = self.deliver()
        self.answer(
            answer._replace(body=self.server.random.randbytes(len(answer.body)))
        )

    def alter(self) -> None:
        altered = bytearray(self.body or b"x")
        altered[self.server.random.randrange(len(altered))] ^= 1
        self.body = bytes(altered)
        self.answer(self.deliver())


@contextlib.contextmanager
def serving(handler: type[Passing], upstream: int) -> Iterator[Proxy]:
    with Proxy(handler, upstream) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        try:
            yield proxy
        finally:
            proxy.closing.set()
            proxy.shutdown()


def outstanding(ledger: Proxy) -> int:
    """The ecash that the mint has signed, less that which it has taken back."""

    def total(document: Any, *names: str) -> int:
        return sum(
            item["amount"] for name in names for item in document.get(name) or []
        )

    balance = 0
    for _, request, answer in ledger.payments:
        if answer.status == 200:
            balance += total(json.loads(answer.body), "signatures", "change")
            balance -= total(json.loads(request), "inputs")
    return balance
