"""The middleboxes of a locked-down network: tinyproxy for CONNECT, and nginx to terminate TLS.

With `namespace`, either runs in that network namespace, where `host` must be one of its addresses.
"""

import asyncio
import shutil
import subprocess
import tempfile
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from gatepass.destinations import Destination
from gatepass.pki.certificates import Role
from gatepass.tunnel.websocket import PATH
from tests.support.programs import require
from tests.support.tunnel import LOOPBACK, Pki, free_port
from tests.support.waiting import eventually

_NGINX = """
daemon off;
master_process off;
pid {folder}/pid;
error_log stderr info;
events {{}}
http {{
  access_log off;
  {temporary}
  server {{
    listen {address} ssl http2;
    ssl_certificate {folder}/edge.pem;
    ssl_certificate_key {folder}/edge.pem;
    location = {path} {{
      proxy_pass https://{gateway};
      proxy_http_version 1.1;
      proxy_set_header Upgrade $http_upgrade;
      proxy_set_header Connection upgrade;
    }}
    location / {{ return 404; }}
  }}
}}
"""
_LISTENING = "0A"


@dataclass
class Middlebox:
    address: Destination
    process: subprocess.Popen
    log_file: Path
    url: str = ""
    """tinyproxy's, with the password if it has one."""
    ca_pem: bytes = b""
    """What verifies nginx's certificate. It is not the gateway's CA."""

    @property
    def log(self):
        return self.log_file.read_text()


@asynccontextmanager
async def tinyproxy(*allowed_ports, login=None, host=LOOPBACK, port=None, namespace=None):
    """Serves CONNECT to `allowed_ports` alone. `login` is (user, password)."""
    assert allowed_ports, "without a list, tinyproxy would connect to any port"
    address = Destination(host, port or free_port())
    lines = [f"Listen {host}", f"Port {address.port}", "LogLevel Connect"]
    lines += [f"ConnectPort {each}" for each in allowed_ports]
    if login:
        lines.append("BasicAuth {} {}".format(*login))
    with tempfile.TemporaryDirectory(prefix="tinyproxy-") as folder:
        config = Path(folder, "tinyproxy.conf")
        config.write_text("\n".join([*lines, ""]))
        command = [require("tinyproxy"), "-d", "-c", config]
        async with _running(command, address, folder, namespace) as box:
            box.url = "http://" + ("{}:{}@".format(*login) if login else "") + str(address)
            yield box


@asynccontextmanager
async def nginx(gateway, *, host=LOOPBACK, port=None, namespace=None):
    """Terminates TLS in front of `gateway`, so that only a WebSocket gets through."""
    address, pki = Destination(host, port or free_port()), Pki()
    program = shutil.which("nginx", path="/usr/sbin") or require("nginx")
    with tempfile.TemporaryDirectory(prefix="nginx-") as folder:
        Path(folder, "edge.pem").write_bytes(pki.issue(Role.WORKLOAD, ("localhost", host)))
        temporary = " ".join(
            f"{kind}_temp_path {folder}/{kind};"
            for kind in ("client_body", "proxy", "fastcgi", "scgi", "uwsgi")
        )
        config = Path(folder, "nginx.conf")
        config.write_text(
            _NGINX.format(
                folder=folder, temporary=temporary, address=address, path=PATH, gateway=gateway
            )
        )
        async with _running(
            [program, "-p", folder, "-c", config], address, folder, namespace
        ) as box:
            box.ca_pem = pki.ca_pem
            yield box


@asynccontextmanager
async def _running(command, address, folder, namespace):
    if namespace:
        command = [require("ip"), "netns", "exec", namespace, *command]
    log_file = Path(folder, "log")
    with log_file.open("w") as log:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    box = Middlebox(address, process, log_file)

    def is_ready():
        assert process.poll() is None, box.log
        return _listens(process.pid, address.port)

    try:
        await eventually(is_ready, f"a proxy to listen on {address}")
        yield box
    finally:
        process.kill()
        await asyncio.to_thread(process.wait)


def _listens(pid, port):
    """Asked of the kernel, since the process may be in a namespace that we cannot dial."""
    with suppress(OSError):
        own = {str(each.readlink()) for each in Path(f"/proc/{pid}/fd").iterdir()}
        for line in Path(f"/proc/{pid}/net/tcp").read_text().splitlines()[1:]:
            _, local, _, state, *_, inode = line.split()[:10]
            if state == _LISTENING and local.endswith(f":{port:04X}"):
                return f"socket:[{inode}]" in own
    return False
