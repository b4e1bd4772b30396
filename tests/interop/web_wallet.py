"""Runs a wallet from wallets/web in headless Chromium, from an origin of its own."""

import contextlib
import json
import queue
import threading
from collections.abc import Callable, Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import browser
import scene

PAGE = b'<!doctype html><title>A wallet</title><script type="module" src="/wallet.js"></script>'

Json = dict[str, Any]


class Site(ThreadingHTTPServer):
    def __init__(self, script: str) -> None:
        super().__init__(("127.0.0.1", 0), Pages)
        self.script = script
        # None tells a page that waits for its job that the test is over.
        self.jobs: queue.Queue[Json | None] = queue.Queue()
        self.outcomes: queue.Queue[Json] = queue.Queue()

    def run(self, job: Json) -> Json:
        self.jobs.put(job)
        return self.outcomes.get(timeout=2 * scene.DEADLINE)


class Pages(BaseHTTPRequestHandler):
    server: Site

    def do_GET(self) -> None:
        if self.path == "/wallet.js":
            bundle = scene.CACHE / "web-wallet/bundles" / self.server.script
            self.answer("text/javascript", bundle.read_bytes())
        elif self.path != "/job":
            self.answer("text/html", PAGE)
        elif job := self.server.jobs.get():
            self.answer("application/json", json.dumps(job).encode())

    def do_POST(self) -> None:
        outcome = self.rfile.read(int(self.headers["Content-Length"]))
        self.answer("text/plain", b"")
        self.server.outcomes.put(json.loads(outcome))

    def answer(self, media_type: str, body: bytes) -> None:
        self.send_response(200)
        self.send_header("Content-Type", media_type)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: object) -> None:
        """Keeps the access log out of the test report."""


@contextlib.contextmanager
def opened(script: str = "wallet.js") -> Iterator[Callable[[Json], Json]]:
    """Yields a function that runs one job in a fresh load of the page, in one profile."""
    with Site(script) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        chromium = browser.start_chromium(f"http://localhost:{site.server_port}/")
        try:
            yield site.run
        finally:
            chromium.terminate()
            chromium.wait(scene.DEADLINE)
            site.jobs.put(None)
            site.shutdown()
