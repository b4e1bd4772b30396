"""Starts the parties: relay, then nginx on some routes, then a gateway, then Nutshell."""

import os
import shutil
import socket
import subprocess
import time
from pathlib import Path

import credentials

HERE = Path(__file__).parent
CACHE = Path(os.environ["INTEROP_CACHE"])
RELAY_BINARY = os.environ["INTEROP_RELAY"]
CLIENTS = CACHE / "target" / "debug"

RELAY = "http://127.0.0.1:8080"
RELAY_TLS = "https://localhost:8443"
GATEWAY = "http://127.0.0.1:8000"
OWN_GATEWAY = "http://127.0.0.1:3339"
CDK_STYLE_GATEWAY = "http://127.0.0.1:3340"
MINT_AUTHORITY = "127.0.0.1:3338"
MINT = f"http://{MINT_AUTHORITY}"

# The runner makes a temporary directory current; every file of the run is in it.
WORK = Path(".")
DEADLINE = 60


def spawn(name, command, **settings):
    """Starts a party with none of the caller's proxy or mint settings, logging to NAME.log."""
    env = {"PATH": os.environ["PATH"], "HOME": str(WORK.resolve()), **settings}
    with open(WORK / f"{name}.log", "ab") as log:
        return subprocess.Popen(
            command, env=env, stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )


def wait_until(ready, name, process=None, seconds=DEADLINE):
    deadline = time.monotonic() + seconds
    while not ready():
        if process and process.poll() is not None:
            raise RuntimeError(f"{name} exited with status {process.returncode}")
        if time.monotonic() > deadline:
            raise TimeoutError(f"{name} was not ready in {seconds} s")
        time.sleep(0.05)


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def start():
    """Returns the running processes. They end with the PID namespace that `run` made."""
    if os.getpid() != 1:
        raise RuntimeError("start these tests with tests/interop/run")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    credentials.write_certificates(WORK)
    shutil.copy(HERE / "front.conf", WORK)
    shutil.copy(HERE / "relay.yaml", WORK)

    mint = spawn(
        "mint",
        [CACHE / "nutshell/bin/mint"],
        MINT_BACKEND_BOLT11_SAT="FakeWallet",
        MINT_PRIVATE_KEY="test",
        MINT_LISTEN_HOST="127.0.0.1",
        MINT_LISTEN_PORT="3338",
    )
    gateway = spawn(
        "gateway",
        [CACHE / "gateway/bin/ohttp-gateway"],
        PORT="8000",
        ALLOWED_TARGET_ORIGINS=f"{MINT_AUTHORITY},localhost:8445",
        SSL_CERT_FILE="ca.pem",
    )
    command = [RELAY_BINARY, "gateway", "--target", MINT, "--state-dir"]
    own = spawn("own-gateway", [*command, "keys"])
    flags = ["--key-style", "cdk", "--listen", "127.0.0.1:3340"]
    cdk_style = spawn("cdk-style-gateway", [*command, "cdk-keys", *flags])
    front = spawn("front", ["nginx", "-p", WORK.resolve(), "-c", "front.conf"])
    wait_until(lambda: accepts(3338), "Nutshell", mint)
    wait_until(lambda: accepts(8000), "ohttp-gateway", gateway)
    wait_until(lambda: accepts(3339), "our gateway", own)
    wait_until(lambda: accepts(3340), "our gateway with cdk's keys", cdk_style)
    wait_until(lambda: accepts(8448), "nginx", front)

    relay = spawn("relay", [RELAY_BINARY, "serve", "--config", "relay.yaml"])
    log = WORK / "relay.log"
    wait_until(lambda: '"message":"ready"' in log.read_text(), "the relay", relay)
    return [mint, gateway, own, cdk_style, front, relay]
