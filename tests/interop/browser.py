"""Runs page.html in headless Chromium, from an origin of its own."""

import base64
import hashlib
import json
import queue
import tempfile
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import credentials
import scene


class Site(BaseHTTPRequestHandler):
    def do_GET(self):
        page = (scene.HERE / "page.html").read_bytes()
        self.send_response(200)
        self.end_headers()
        self.wfile.write(self.server.job if self.path == "/job" else page)

    def do_POST(self):
        seen = self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(204)
        self.end_headers()
        self.server.seen.put(json.loads(seen))

    def log_message(self, *_):
        """Keeps the access log out of the test report."""


def start_chromium(url):
    key = hashlib.sha256(credentials.public_key_der(scene.WORK, "key.pem")).digest()
    command = [
        "chromium",
        "--headless",
        "--no-sandbox",  # Inside the scene's namespaces everyone is root.
        "--no-first-run",
        "--disable-gpu",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        f"--ignore-certificate-errors-spki-list={base64.b64encode(key).decode()}",
        f"--user-data-dir={tempfile.mkdtemp(dir=scene.WORK.resolve())}",
        "--enable-logging=stderr",  # The console says why CORS failed.
        url,
    ]
    return scene.spawn("chromium", command)


def post(sealed, *urls):
    """Returns what the page saw of each URL's answer to the sealed request."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Site) as site:
        site.job = json.dumps({"sealed": list(sealed), "urls": urls}).encode()
        site.seen = queue.Queue()
        threading.Thread(target=site.serve_forever, daemon=True).start()
        chromium = start_chromium(f"http://127.0.0.1:{site.server_port}/")
        try:
            return site.seen.get(timeout=scene.DEADLINE)
        finally:
            chromium.terminate()
            chromium.wait(scene.DEADLINE)
            site.shutdown()
