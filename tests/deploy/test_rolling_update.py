"""Three of the chart's pods behind HAProxy, replaced one at a time under load."""

import itertools
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from chart import Release
from support import (
    DEADLINE,
    accepts,
    connect,
    exchange,
    free_ports,
    run,
    total,
    wait_for,
)

CLIENTS = [f"127.0.1.{n}" for n in range(1, 7)]
LONGEST_RUN = 90

# TCP mode with no retries, so that the balancer can hide no failure.
HAPROXY = """
global
    stats socket {socket}
defaults
    mode tcp
    retries 0
    timeout connect 5s
    timeout client 60s
    timeout server 60s
    timeout check 5s
listen relays
    bind 127.0.0.1:{port}
    balance roundrobin
    option httpchk GET /readyz
    default-server send-proxy-v2 check inter 200ms fall 1 rise 1
"""


class Balancer:
    def __init__(self, spawn, directory, releases):
        [self.port] = free_ports(1)
        self.socket = str(directory / "stats")
        config = HAPROXY.format(socket=self.socket, port=self.port)
        for n, release in enumerate(releases):
            public, admin = release.ports["public"], release.ports["admin"]
            config += f"    server pod{n} 127.0.0.1:{public} port {admin}\n"
        (directory / "haproxy.cfg").write_text(config)
        spawn("haproxy", "-db", "-f", directory / "haproxy.cfg")
        wait_for("HAProxy", lambda: accepts(self.port))

    def sends_to(self, n):
        with socket.socket(socket.AF_UNIX) as stats:
            stats.connect(self.socket)
            stats.sendall(b"show stat\n")
            with stats.makefile() as table:
                rows = [line.split(",") for line in table]
        [row] = [r for r in rows if r[:2] == ["relays", f"pod{n}"]]
        return row[rows[0].index("status")] == "UP"


def release_for(gateway, redis_port, public, admin):
    redis = {
        "url": f"redis://127.0.0.1:{redis_port}",
        "secret_file": "/run/secrets/limits/secret",
    }
    config = {
        "listen": [{"address": f"0.0.0.0:{public}", "proxy_protocol": True}],
        "admin": {"address": f"0.0.0.0:{admin}"},
        "trusted_proxies": ["127.0.0.1"],
        "timeouts": {"shutdown_delay": "2s"},
        # Never reached, and so slow to refill that each client's key outlives the test.
        "rate_limit": {"per_client": {"rate": "1/s", "burst": 1000000}, "redis": redis},
        "routes": [
            {"name": "load", "path": "/", "gateway": gateway.url()},
            {
                "name": "held",
                "path": "/held",
                "gateway": gateway.url("/held"),
                "rate_limit": {"per_client": False},
            },
        ],
    }
    return Release(
        {"config": config, "secrets": ["limits"], "tls": {"secretName": "tls"}}
    )


def test_no_request_fails_or_repeats(image, spawn, gateway, redis_port, pki, tmp_path):
    secrets = {"tls": pki.secret, "limits": {"secret": "s" * 64}}
    ports = free_ports(6)
    releases = [release_for(gateway, redis_port, *ports[n::3]) for n in range(3)]
    commands = [image.pod_command(release, secrets) for release in releases]
    pods = [spawn(*command) for command in commands]
    for pod in pods:
        pod.logged("ready")
    balancer = Balancer(spawn, tmp_path, releases)

    numbers = itertools.count()
    answered = []
    finished = threading.Event()
    deadline = time.monotonic() + LONGEST_RUN

    def send(connection, path):
        body = b"request %d" % next(numbers)
        answer = exchange(connection, path, body)
        assert (answer.status, answer.body) == (200, body)
        answered.append(body)

    def load(address, requests_per_connection):
        while not finished.is_set() and time.monotonic() < deadline:
            # http.client reconnects only when an answer said `Connection: close`.
            with closing(connect(balancer.port, pki.client, address)) as connection:
                for _ in range(requests_per_connection):
                    send(connection, "/")
                    if finished.is_set():
                        return

    def hold():
        with closing(connect(balancer.port, pki.client, CLIENTS[0])) as connection:
            send(connection, "/held")

    def replace(n):
        public, admin = releases[n].ports["public"], releases[n].ports["admin"]
        wait_for("load on the old pod", lambda: total(admin, "requests_total") > 100)

        # A slow payment, which the gateway answers only once the pod has stopped accepting.
        gateway.release.clear()
        held = []

        def pod_holds_one():
            held.append(pool.submit(hold))
            return total(admin, "in_flight", 'route="held"')

        wait_for("a slow request on the old pod", pod_holds_one)
        pods[n].child.terminate()
        wait_for("the balancer to drop the pod", lambda: not balancer.sends_to(n))
        wait_for("the listener to close", lambda: not accepts(public))
        gateway.release.set()
        for request in held:
            request.result()
        assert pods[n].child.wait(DEADLINE) == 0

        pods[n] = spawn(*commands[n])
        pods[n].logged("ready")
        wait_for("load on the new pod", lambda: total(admin, "requests_total") > 100)
        wait_for("the new pod to use Redis", lambda: total(admin, "redis_up"))

    with ThreadPoolExecutor(64) as pool:
        # Half of the clients keep their connections; the others make new ones all the time.
        habits = zip(CLIENTS, itertools.cycle([5, 100000]))
        clients = [pool.submit(load, *habit) for habit in habits]
        try:
            for n in range(3):
                replace(n)
        finally:
            finished.set()
            gateway.release.set()
            for client in clients:
                client.result()

    assert sorted(gateway.bodies) == sorted(answered)
    # Without the PROXY header's address, all clients would be one key. Midnight doubles them.
    keys = int(run("redis-cli", "-p", str(redis_port), "dbsize"))
    assert len(CLIENTS) <= keys <= 2 * len(CLIENTS)
    print(f"{len(answered)} requests, none failed")
