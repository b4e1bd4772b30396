"""A wallet's HTTP requests, plain or sealed by the `ohttp` crate."""

import contextlib
import http.client
import json
import ssl
import subprocess
from typing import NamedTuple
from urllib.parse import urlsplit

import scene


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes


def fetch(url, sealed=None):
    """GETs the URL, or POSTs a sealed request to it."""
    parts = urlsplit(url)
    if parts.scheme == "https":
        tls = ssl.create_default_context(cafile=scene.WORK / "ca.pem")
        connection = http.client.HTTPSConnection(parts.netloc, timeout=20, context=tls)
    else:
        connection = http.client.HTTPConnection(parts.netloc, timeout=20)
    with contextlib.closing(connection):
        if sealed is None:
            connection.request("GET", parts.path)
        else:
            headers = {"Content-Type": "message/ohttp-req"}
            connection.request("POST", parts.path, sealed, headers)
        response = connection.getresponse()
        return Answer(response.status, response.headers, response.read())


def gateway_keys():
    return fetch(f"{scene.GATEWAY}/ohttp-configs").body


@contextlib.contextmanager
def envelope(path, payload=None):
    """Yields a sealed request for the mint, and a function that opens its (status, body)."""
    method, body = ("GET", "") if payload is None else ("POST", json.dumps(payload))
    arguments = [gateway_keys().hex(), method, scene.MINT_AUTHORITY, path, body]
    with subprocess.Popen(
        [scene.CLIENTS / "envelope", *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:

        def unseal(response):
            output, errors = process.communicate(response.hex(), timeout=20)
            assert process.returncode == 0, f"the answer did not decrypt: {errors}"
            opened = json.loads(output)
            return opened["status"], opened["body"].encode()

        sealed = bytes.fromhex(process.stdout.readline())
        assert sealed, f"the request was not sealed: {process.stderr.read()}"
        yield sealed, unseal


def ask(relay_url, path, payload=None):
    """Returns the mint's (status, body), fetched through the relay."""
    with envelope(path, payload) as (sealed, unseal):
        answer = fetch(relay_url, sealed)
        outer = answer.status, answer.headers["Content-Type"]
        assert outer == (200, "message/ohttp-res"), f"{outer}: {answer.body}"
        return unseal(answer.body)


def mint_key():
    """The public key in the mint's info, fetched directly. The rest of the info holds a clock."""
    return json.loads(fetch(f"{scene.MINT}/v1/info").body)["pubkey"]
