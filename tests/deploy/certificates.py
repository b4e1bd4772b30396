"""Certificates for the tests."""

import ssl
from pathlib import Path
from types import SimpleNamespace

from support import run


def make_pki(directory: Path) -> SimpleNamespace:
    """A CA, and its certificate for the tests' names and addresses."""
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
        *(
            "-addext",
            "subjectAltName=IP:127.0.0.1,IP:203.0.113.1,DNS:gateway.test,DNS:relay.test",
        ),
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
