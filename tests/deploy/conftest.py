"""Fixtures. Each one stops what it started."""

import pytest
from certificates import make_pki
from echo_gateway import Gateway
from image import Image
from support import Process, accepts, free_ports, wait_for


@pytest.fixture
def spawn(tmp_path):
    processes = []

    def start(*command, **options):
        log = tmp_path / f"process-{len(processes)}.log"
        processes.append(Process(command, log, **options))
        return processes[-1]

    yield start
    for process in processes:
        process.child.kill()
        process.child.wait()
        # pytest shows this only for a failed test.
        print(f"--- {process.log.name}\n{process.log.read_text()}")


@pytest.fixture
def gateway():
    with Gateway() as server:
        yield server


@pytest.fixture
def redis_port(spawn, tmp_path):
    [port] = free_ports(1)
    options = ("--bind", "127.0.0.1", "--port", str(port), "--save", "")
    spawn("redis-server", *options, cwd=tmp_path)
    wait_for("Redis", lambda: accepts(port))
    return port


@pytest.fixture(scope="session")
def image(tmp_path_factory):
    return Image(tmp_path_factory.mktemp("image"))


@pytest.fixture(scope="session")
def pki(tmp_path_factory):
    return make_pki(tmp_path_factory.mktemp("pki"))
