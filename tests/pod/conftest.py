"""A network namespace that stands for a pod, running what the injector wrote into its spec."""

import asyncio
import ctypes
import os
import socket
import subprocess
from datetime import timedelta
from pathlib import Path

import pytest
from aiohttp import web
from cryptography import x509

from gatepass.destinations import Destination
from gatepass.pki.certificates import Role, certificate_pem
from gatepass.pki.inspection import InspectionAuthority
from gatepass.pki.trust import Trust
from gatepass.service import wait_for_event
from gatepass.times import utc_now
from gatepass.tunnel.server import TunnelServer
from gatepass_operator.kubernetes.trust import ROOTS_FILE
from gatepass_operator.serving import serve_https
from tests.pod.pods import PEERS, environment, injected, pod_with
from tests.support.programs import GATEPASS, missing, require
from tests.support.roles import run
from tests.support.tunnel import Rig, ok, says
from tests.support.waiting import DEADLINE, eventually

CLONE_NEWNET = 0x40000000
PATH = os.pathsep.join([str(Path(GATEPASS).parent), os.environ["PATH"], "/usr/sbin"])
LINKS = f"""
link set lo up
address add {PEERS.gateway_address}/32 dev lo
address add {PEERS.authority_address}/32 dev lo
link add name eth0 type veth peer name nowhere
link set nowhere up
link set eth0 up
address add 10.0.0.2/24 dev eth0
route add default via 10.0.0.1
"""


class Network:
    def ip(self, commands):
        subprocess.run([require("ip"), "-batch", "-"], input=commands, text=True, check=True)

    def nft(self, *arguments, rules=None):
        command = [require("nft"), *arguments]
        return subprocess.check_output(command, input=rules, text=True)

    def filter(self, rule=""):
        """Stand in for the network plugin."""
        chain = f"chain egress {{ type filter hook output priority 0; {rule}\n }}"
        table = "table inet plugin"
        self.nft("-f", "-", rules=f"add {table}\ndelete {table}\n{table} {{\n{chain}\n}}\n")

    def add_ipv6(self):
        self.ip("address add fd00:1::2/64 dev eth0 nodad\nroute add ::/0 via fd00:1::1\n")


@pytest.fixture
def network():
    """Moves this thread, and so all that it starts, into a namespace with no way out."""
    libc = ctypes.CDLL(None)
    if not hasattr(libc, "unshare") or os.geteuid() != 0:
        missing("the right to make a network namespace")
    with Path("/proc/thread-self/ns/net").open() as home:
        if libc.unshare(CLONE_NEWNET) != 0:
            missing("the right to make a network namespace")
        try:
            network = Network()
            network.ip(LINKS)
            network.filter("tcp dport 9090 reject with tcp reset")
            yield network
        finally:
            assert libc.setns(home.fileno(), CLONE_NEWNET) == 0


class Authority:
    """The two routes that a sidecar calls."""

    def __init__(self, ca):
        self.ca = ca
        self.enrolments = []
        self.requests = 0
        self.token = "first-token"
        self.lifetime = timedelta(minutes=10)
        self.standing = {"enrolled": False, "in_force": True, "destinations": [], "version": "0"}
        self._changed = asyncio.Event()

    def update(self, **fields):
        self.standing |= fields | {"version": str(int(self.standing["version"]) + 1)}
        self._changed.set()
        self._changed = asyncio.Event()

    def routes(self):
        return [web.post("/v1/enrol", self._enrol), web.get("/v1/destinations", self._destinations)]

    async def _enrol(self, http):
        self.requests += 1
        if http.headers["Authorization"] != f"Bearer {self.token}":
            return web.Response(status=401, text="not a pod's\ntoken")
        key = x509.load_pem_x509_csr(await http.read()).public_key()
        certificate = self.ca.certify(
            Role.WORKLOAD,
            key,
            utc_now(),
            identity="system:serviceaccount:agents:default",
            identity_oid=http.query["identity_oid"],
            lifetime=self.lifetime,
        )
        self.enrolments.append(key)
        self.update(enrolled=True)
        return web.Response(body=certificate_pem(certificate))

    async def _destinations(self, http):
        assert http.get_extra_info("peercert")
        if http.query.get("after") == self.standing["version"]:
            await wait_for_event(self._changed, DEADLINE)
        return web.json_response(self.standing)


class Pod(Rig):
    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.authority = Authority(self.pki.ca)
        self.inspection_ca = InspectionAuthority.generate(utc_now())
        (folder / "token").write_text(self.authority.token)

    @property
    def asked(self):
        return [request.authority for request in self.forwarder.requests]

    @property
    def log(self):
        return (self.folder / "log").read_text()

    async def serve_gateway(self):
        pem = self.pki.issue(Role.GATEWAY, [PEERS.gateway_name])
        gateway = TunnelServer(self.pki.server_context(pem), self.forwarder)
        await gateway.listen(PEERS.gateway_address, 8443)
        self.push_async_callback(gateway.drain, 0)

    async def serve_authority(self, role=Role.AUTHORITY):
        async def issue():
            return self.pki.ca.issue(role, utc_now(), hosts=[PEERS.authority_name])

        async def serve():
            routes, trust = self.authority.routes(), Trust.from_pem(self.pki.ca_pem)
            address = Destination(PEERS.authority_address, 8443)
            async with serve_https(routes, address, issue, trust=trust, knows_clients=True):
                listening.set()
                await done.wait()

        listening, done = asyncio.Event(), asyncio.Event()
        self.enter_context(socket.create_server((PEERS.authority_address, 9090), backlog=1024))
        self.push_async_callback(asyncio.wait, [asyncio.create_task(serve())])
        self.callback(done.set)
        self.callback(self.authority.update)
        await listening.wait()

    async def website(self, name):
        """It answers with its own name."""
        await self.upstream(says(ok(name.encode())), name)

    async def start(self, mode="resolver", container=None, **values):
        await self.serve_gateway()
        await self.serve_authority()
        await self.launch(mode, container, **values)
        await self.until_status("ready")

    async def launch(self, mode="resolver", container=None, **values):
        inspection = certificate_pem(self.inspection_ca.certificate).decode()
        peers = PEERS._replace(ca_pem=self.pki.ca_pem.decode(), inspection_ca_pem=inspection)
        self.spec = injected(pod_with(container), mode, peers, **values)["spec"]
        if mode == "transparent":
            captured = await self.capture()
            assert captured.returncode == 0, captured.stderr
        self.start_sidecar()

    async def capture(self):
        container = self.spec["initContainers"][0]
        return await run(*self._command(container, "+net_admin"), env={"PATH": PATH})

    def start_sidecar(self):
        container = self.spec["initContainers"][-1]
        (self.folder / "termination-log").write_text("")
        with (self.folder / "log").open("a") as log:
            self.sidecar = subprocess.Popen(
                self._command(container), env={"PATH": PATH, **environment(container)}, stderr=log
            )
        self.callback(self.sidecar.wait)
        self.callback(self.sidecar.kill)

    async def probe(self):
        probe = self.spec["initContainers"][-1]["startupProbe"]["exec"]["command"]
        return await run(*map(self._mounted, probe))

    async def until_status(self, words):
        async def says_so():
            assert self.sidecar.poll() is None, self.log
            probe = await self.probe()
            assert (probe.returncode == 0) == (probe.stdout == "ready\n")
            return words in probe.stdout and probe.stdout

        return await eventually(says_so, f"the probe to say {words!r}")

    async def run(self, program, *arguments, with_variables=False):
        """Run a client as the agent's container would, with the pod's resolv.conf."""
        dns, conf = self.spec["dnsConfig"], self.folder / "resolv.conf"
        options = (f"{option['name']}:{option['value']}" for option in dns["options"])
        conf.write_text(
            f"nameserver {dns['nameservers'][0]}\nsearch {' '.join(dns['searches'])}\n"
            f"options {' '.join(options)}\n"
        )
        variables = environment(self.spec["containers"][0]) if with_variables else {}
        variables = {name: self._mounted(value) for name, value in variables.items()}
        mount = 'mount --bind "$0" /etc/resolv.conf && exec "$@"'
        command = require("unshare"), "--mount", "sh", "-c", mount, conf, require(program)
        return await run(*command, *arguments, env={"PATH": PATH, **variables})

    async def curl(self, *arguments, **options):
        return await self.run("curl", "-qsS", "--max-time", DEADLINE, *arguments, **options)

    async def look_up(self, name, database="ahostsv4"):
        return (await self.run("getent", database, name)).stdout.partition(" ")[0]

    def _command(self, container, capability="+dac_override"):
        """As its own user, which here must be let into the test's folder and the checkout."""
        uid = container["securityContext"]["runAsUser"]
        user = f"--reuid={uid}", f"--regid={uid}", "--clear-groups"
        rights = [f"--{kind}=-all,{capability}" for kind in ("inh-caps", "bounding-set")]
        arguments = map(self._mounted, container["command"] + container["args"])
        return [require("setpriv"), *user, *rights, f"--ambient-caps={capability}", *arguments]

    def _mounted(self, text):
        for path in ("/var/run/gatepass/token", "/dev/termination-log", ROOTS_FILE):
            text = text.replace(path, str(self.folder / Path(path).name))
        return text


@pytest.fixture
async def pod(network, tmp_path):
    Path("/proc/sys/net/ipv4/ip_unprivileged_port_start").write_text("0")
    async with Pod(tmp_path) as pod:
        yield pod
