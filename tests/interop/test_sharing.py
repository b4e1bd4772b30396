"""The recipes of docs/proxies.md, on port 443 itself and beside another site."""

import json
import re
import subprocess
import textwrap
import unittest
from pathlib import Path
from typing import Any

import scene
import servers

MANUAL = scene.HERE.parents[1] / "docs" / "proxies.md"
# The scene's certificate is for localhost, so that is the relay's name here.
LOCAL = {"relay.example": "localhost", "8080": "8702", "8443": "8703", "8444": "8704"}
ROUTES = """
admin: { address: 127.0.0.1:9458 }
routes: [{ path: /audit, gateway: "http://127.0.0.1:9459/audit" }]
"""
# As Debian has it, every server logs addresses unless it says otherwise.
NGINX_START = (
    (servers.FRONTS / "mint.nginx")
    .read_text()
    .split("    server {")[0]
    .replace("/dev/stderr paths", "/dev/stderr combined")
)
NGINX_SITE = """
server {
    LINES
    server_name site.example;
    ssl_certificate cert.pem;
    ssl_certificate_key key.pem;
    ssl_protocols TLSv1.2 TLSv1.3;
    location / { return 200 "site for $remote_addr"; }
    location /old { return 301 /new; }
}
"""
CADDY_OPTIONS = "admin off\nlocal_certs\nskip_install_trust\n"
CADDY_SITE = """
site.example {
    log
    respond "site for {remote_host}"
}
"""
CADDY_ROOT = ".local/share/caddy/pki/authorities/local/root.crt"
VISITOR = "127.0.0.77"


def blocks(language: str) -> list[str]:
    text = MANUAL.read_text()
    for old, new in (LOCAL | {"/etc/tls/": "", "/etc/caddy/": ""}).items():
        text = text.replace(old, new)
    found = re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)
    return [textwrap.dedent(block) for block in found]


def relay(port: int, settings: str) -> servers.Server:
    Path("sharing.yaml").write_text(settings + ROUTES)
    command = [scene.RELAY_BINARY, "serve", "--config", "sharing.yaml"]
    return servers.Server("sharing-relay", port, command)


def nginx(sites: str, stream: str = "") -> servers.Server:
    module = "load_module /usr/lib/nginx/modules/ngx_stream_module.so;"
    Path("sharing.conf").write_text(f"{module}\n{NGINX_START}{sites}}}\n{stream}")
    command = ["nginx", "-p", str(Path.cwd()), "-c", "sharing.conf"]
    return servers.Server("sharing-nginx", 443, command)


def nginx_passing_through() -> servers.Server:
    listen, stream, _, _ = blocks("nginx")
    return nginx(NGINX_SITE.replace("LINES", listen), stream)


def caddy(config: str, port: int = 443, program: str = "caddy") -> servers.Server:
    return servers.Server("sharing-caddy", port, [program, "run", "--config", config])


def write_caddyfile(recipe: str) -> None:
    with_options = recipe.replace("{\n", "{\n" + CADDY_OPTIONS, 1)
    Path("Caddyfile").write_text(with_options + CADDY_SITE)


def convert_caddyfile() -> None:
    subprocess.run(blocks("sh")[0], shell=True, check=True, capture_output=True)


def run(*command: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run(
        command, capture_output=True, text=True, timeout=90, check=False
    )


def visit(host: str, path: str = "/", *flags: str) -> str:
    where = ["--resolve", f"{host}:443:127.0.0.1", "--interface", VISITOR]
    return run("curl", "-sk", *where, *flags, f"https://{host}{path}").stdout


def await_caddys_certificates() -> None:
    scene.wait_until(lambda: visit("site.example"), "the site's certificate")
    scene.wait_until(lambda: visit("localhost", "/", "-i"), "the relay's certificate")


def failed_checks(ca_file: str = "ca.pem") -> dict[str, str]:
    flags = ["--witness", "127.0.0.1:9459", "--ca-file", ca_file, "--json"]
    result = run(scene.RELAY_BINARY, "audit", "https://localhost/audit", *flags)
    checks = json.loads(result.stdout)["checks"]
    return {check["name"]: check["detail"] for check in checks if not check["ok"]}


def status() -> Any:
    return json.loads(run(scene.RELAY_BINARY, "status", "--json").stdout)


class Pebble(servers.Server):
    """A CA that validates at port 443, as public ones do."""

    def __init__(self) -> None:
        settings = {
            "listenAddress": "127.0.0.1:8710",
            "managementListenAddress": "127.0.0.1:8711",
            "certificate": "cert.pem",
            "privateKey": "key.pem",
            "tlsPort": 443,
            "httpPort": 80,
        }
        Path("pebble.json").write_text(json.dumps({"pebble": settings}))
        prompt = ["env", "PEBBLE_VA_NOSLEEP=1", "PEBBLE_WFE_NONCEREJECT=0"]
        super().__init__("pebble", 8710, [*prompt, "pebble", "-config", "pebble.json"])

    def save_root(self, file: str) -> None:
        run("curl", "--cacert", "ca.pem", "-o", file, "https://localhost:8711/roots/0")


class Sharing(unittest.TestCase):
    maxDiff = None

    def test_nginx_passes_through_acme_and_the_whole_audit(self) -> None:
        local_ca = '], directory: "https://localhost:8710/dir", ca_file: ca.pem }'
        settings = blocks("yaml")[0].replace("] }", local_ca)
        with Pebble() as pebble, nginx_passing_through(), relay(8703, settings):
            scene.wait_until(lambda: status()["ok"], "the relay's certificate")
            pebble.save_root("pebble-root.pem")
            self.assertEqual(failed_checks("pebble-root.pem"), {})
            self.assertEqual(visit("site.example"), f"site for {VISITOR}")
            redirect = visit("site.example", "/old", "-i")
            self.assertIn("https://site.example/new", redirect)

    def test_nginx_resumes_sessions_as_its_default_server_says(self) -> None:
        _, _, own_site, no_resumption = blocks("nginx")
        certbots = "ssl_session_cache shared:site:1m; ssl_session_tickets off;"
        as_it_was = NGINX_SITE.replace("LINES", "listen 443 ssl;" + certbots)
        mended = NGINX_SITE.replace("LINES", "listen 443 ssl;" + no_resumption)
        with relay(8702, blocks("yaml")[1]):
            with nginx(as_it_was + own_site):
                failed = failed_checks()
                self.assertEqual(list(failed), ["tls resumption"])
                self.assertIn("default server", failed["tls resumption"])
            with nginx(mended + own_site):
                self.assertEqual(failed_checks(), {})
                self.assertEqual(visit("site.example"), f"site for {VISITOR}")

    def test_caddy_fails_only_what_the_page_says(self) -> None:
        write_caddyfile(blocks("caddy")[0])
        convert_caddyfile()
        expected = {"Caddyfile": {"tls resumption"}, "caddy.json": set()}
        for config, failures in expected.items():
            with relay(8702, blocks("yaml")[1]), caddy(config):
                await_caddys_certificates()
                failed = set(failed_checks(CADDY_ROOT))
                self.assertEqual(failed - {"cut answer"}, failures)
                self.assertEqual(visit("site.example"), f"site for {VISITOR}")

    def test_a_slip_in_the_caddyfile_leaves_the_converted_file_alone(self) -> None:
        write_caddyfile(blocks("caddy")[0])
        convert_caddyfile()
        good = Path("caddy.json").read_text()
        write_caddyfile(blocks("caddy")[0].replace("skip_log", "skip_lgo"))
        self.assertRaises(subprocess.CalledProcessError, convert_caddyfile)
        self.assertEqual(Path("caddy.json").read_text(), good)


class Status(unittest.TestCase):
    def test_a_gateway_that_is_down_behind_its_caddy(self) -> None:
        front = "{\nadmin off\n}\nhttp://:9459\nreverse_proxy 127.0.0.1:8705\n"
        Path("Caddyfile").write_text(front)
        post = ["curl", "-H", "Content-Type: message/ohttp-req", "-d", "sealed"]
        with caddy("Caddyfile", 9459), relay(8702, blocks("yaml")[1]):
            self.assertTrue(status()["ok"])
            for _ in range(3):
                run(*post, "http://127.0.0.1:8702/audit")
            scene.wait_until(lambda: not status()["ok"], "the verdict")
            log = Path("sharing-relay.log")
            scene.wait_until(lambda: "gateway_unavailable" in log.read_text(), "a line")
