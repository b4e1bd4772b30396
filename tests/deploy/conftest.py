"""Fixtures. Each one stops what it started."""

import ssl
from types import SimpleNamespace

import pytest
from echo_gateway import Gateway
from image import Image
from support import Process, accepts, free_ports, run, wait_for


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
    """A CA, and its certificate for 127.0.0.1 and gateway.test."""
    directory = tmp_path_factory.mktemp("pki")
    ca, cert, key = (directory / name for name in ("ca.crt", "tls.crt", "tls.key"))
    new = ["openssl", "req", "-x509", "-nodes", "-days", "2", "-newkey", "ec"]
    new += ["-pkeyopt", "ec_paramgen_curve:P-256"]
    run(
        *(*new, "-subj", "/CN=test CA", "-keyout", directory / "ca.key", "-out", ca),
        *("-addext", "keyUsage=critical,keyCertSign"),
    )
    run(
        *(*new, "-subj", "/CN=test", "-keyout", key, "-out", cert),
        *("-CA", ca, "-CAkey", directory / "ca.key"),
        *("-addext", "basicConstraints=CA:FALSE"),
        *("-addext", "subjectAltName=IP:127.0.0.1,DNS:gateway.test"),
    )
    server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server.load_cert_chain(cert, key)
    return SimpleNamespace(
        ca=ca,
        cert=cert,
        key=key,
        server=server,
        client=ssl.create_default_context(cafile=ca),
        secret={"tls.crt": cert.read_text(), "tls.key": key.read_text()},
    )
