"""A stand-in gateway: it echoes each body, and remembers it."""

import threading
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer

LONGEST_HOLD = 170


# Not an HTTPServer, which would ask DNS for its own name.
class Gateway(ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 128

    def __init__(self, tls=None, address="127.0.0.1"):
        super().__init__((address, 0), Echo)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True)
        self.server_port = self.server_address[1]
        self.bodies = []
        self.last_headers = None
        # Answers on /held, and those to a body that starts with "slow", wait for this.
        self.release = threading.Event()
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def url(self, path="/"):
        return f"http://{self.server_address[0]}:{self.server_port}{path}"

    def route(self, path):
        return {"path": path, "gateway": self.url(), "allow_http": True}

    def __exit__(self, *exception):
        self.release.set()
        self.shutdown()
        self.server_close()


class Echo(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.last_headers = self.headers
        self.server.bodies.append(body)
        if self.path == "/held" or body.startswith(b"slow"):
            self.server.release.wait(LONGEST_HOLD)
        self.send_response(200)
        self.send_header("Content-Type", "message/ohttp-res")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        """Thousands of access log lines would bury a failure's report."""
