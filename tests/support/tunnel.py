"""A tunnel server with a trivial policy, clients for it, and upstreams to reach through it."""

import asyncio
import contextlib
import socket
import struct
import subprocess
import threading
from datetime import UTC, datetime

from gatepass import keys
from gatepass.destinations import Destination, parse_destination
from gatepass.errors import InvalidValueError
from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import Role, carrier_certificate, certificate_pem
from gatepass.refusals import Refusal
from gatepass.tunnel.client import TunnelClient
from gatepass.tunnel.dialling import Dialer
from gatepass.tunnel.links import serve_link
from gatepass.tunnel.relay import Relay
from gatepass.tunnel.server import TunnelServer
from gatepass.tunnel.tls import client_context, link_context, server_context
from tests.support.programs import require
from tests.support.waiting import DEADLINE, eventually

LOOPBACK = "127.0.0.1"
DENIAL = Refusal(403, "no_permission", "ask for a permission", "audit-17")


class Pki:
    """A CA, a gateway's credential from it, and a client certificate from nobody."""

    def __init__(self):
        self.now = datetime.now(UTC)
        self.ca = CertificateAuthority.generate(self.now)
        self.ca_pem = certificate_pem(self.ca.certificate)
        self.gateway_pem = self.issue(Role.GATEWAY)
        self.client_key = keys.generate_key()
        self.client_certificate = carrier_certificate(
            self.client_key.public_key(), "agent-alpha", self.now
        )
        self.client_pem = certificate_pem(self.client_certificate) + keys.private_key_pem(
            self.client_key
        )

    def issue(self, role, hosts=("localhost", LOOPBACK)):
        return self.ca.issue(role, self.now, hosts=hosts).to_pem()

    def server_context(self, pem=None):
        return server_context(pem or self.gateway_pem, pem or self.gateway_pem)

    def client_context(self):
        return client_context(self.ca_pem, self.client_pem, self.client_pem)

    def link_context(self):
        return link_context(self.ca_pem, self.client_pem, self.client_pem)


class Forwarder:
    """A handler that relays to the destinations in `routes`, and refuses all others."""

    def __init__(self, idle_timeout=None):
        self.routes = {}
        self.requests = []
        self.relays = []
        self.closed = []
        self.idle_timeout = idle_timeout

    async def __call__(self, request):
        self.requests.append(request)
        if request.method != "CONNECT":
            return request.refuse(Refusal(405, "method_not_allowed"))
        try:
            address = self.routes.get(parse_destination(request.authority or ""))
        except InvalidValueError:
            return request.refuse(Refusal(400, "bad_request"))
        if address is None:
            return request.refuse(DENIAL)
        relay = Relay(request.stream, idle_timeout=self.idle_timeout, on_closed=self.closed.append)
        self.relays.append(relay)
        try:
            await asyncio.get_running_loop().create_connection(relay.far_protocol, *address)
        except OSError:
            return request.refuse(Refusal(502, "bad_gateway"))
        request.accept()
        return relay.start()


class Rig(contextlib.AsyncExitStack):
    """Starts servers, clients and upstreams on loopback, and stops them all on exit."""

    def __init__(self):
        super().__init__()
        self.pki = Pki()
        self.forwarder = Forwarder()
        self.links = []

    async def server(self, handler=None, *, port=0, pem=None, **options):
        server = TunnelServer(self.pki.server_context(pem), handler or self.forwarder, **options)
        address = await server.listen(LOOPBACK, port)
        self.push_async_callback(server.drain, 0)
        return server, address

    async def gateway(self, handler=None, **options):
        """A server that also takes links, and keeps them in `links`."""
        return await self.server(handler, on_link=self.links.append, **options)

    async def link(self, address, dialer=None, handler=None, **options):
        """Both ends of a new link to a `gateway`: the gateway's, and the connector's."""
        before = len(self.links)
        context, handler = self.pki.link_context(), handler or self.forwarder
        served = await serve_link(dialer or Dialer(), address, context, handler, **options)
        self.push_async_callback(served.drain, 0)
        await eventually(lambda: len(self.links) > before, "the gateway's end of the link")
        return self.links[before], served

    def client(self, address, context=None, **options):
        client = TunnelClient(address, context or self.pki.client_context, **options)
        self.push_async_callback(client.close)
        return client

    async def upstream(self, serve, name=None):
        """Run `serve(sock)` in a thread for each connection; return its routed destination.

        Blocking sockets show exactly what the kernel delivers, resets included.
        """
        listener = self.enter_context(socket.create_server((LOOPBACK, 0), backlog=1024))
        listener.setblocking(False)
        accepting = asyncio.create_task(self._accept(listener, serve))
        self.push_async_callback(_cancel, accepting)
        address = Destination(*listener.getsockname())
        destination = parse_destination(name) if name else address
        self.forwarder.routes[destination] = address
        return destination

    async def _accept(self, listener, serve):
        while True:
            sock, _ = await asyncio.get_running_loop().sock_accept(listener)
            sock.settimeout(DEADLINE)
            threading.Thread(target=_serve, args=(serve, sock), daemon=True).start()


class Collector(asyncio.Protocol):
    """Records all that a transport reports."""

    def __init__(self, stream=None):
        self.data = bytearray()
        self.ended = self.lost = self.congested = False
        self.error = None
        if stream is not None:
            stream.set_protocol(self)

    def connection_made(self, transport):
        self.transport = transport

    def data_received(self, data):
        assert not self.ended
        assert not self.lost
        self.data += data

    def eof_received(self):
        self.ended = True
        return True

    def pause_writing(self):
        self.congested = True

    def resume_writing(self):
        self.congested = False

    def connection_lost(self, exc):
        self.lost, self.error = True, exc


def echo(sock):
    while data := sock.recv(1 << 16):
        sock.sendall(data)


async def echoed(stream, data=b"hello"):
    """Whether `data` and its end come back whole, on a stream to `echo`."""
    heard = Collector(stream)
    stream.write(data)
    stream.write_eof()
    await eventually(lambda: heard.lost, "the end of the echo")
    return heard.data == data and heard.ended and heard.error is None


def read_to_end(sock):
    """All that arrives, and how it ends: "eof" or "reset"."""
    data = bytearray()
    try:
        while chunk := sock.recv(1 << 16):
            data += chunk
    except ConnectionResetError:
        return bytes(data), "reset"
    return bytes(data), "eof"


def reset(sock):
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    sock.close()


def write_until_blocked(sock, limit=128 << 20):
    """Whether back-pressure stops the writer before `limit`, which is more than all buffers."""
    sock.settimeout(0.5)
    try:
        for _ in range(limit >> 16):
            sock.sendall(bytes(1 << 16))
    except TimeoutError:
        return True
    return False


def read_until(sock, marker):
    data = b""
    while not data.endswith(marker):
        byte = sock.recv(1)
        assert byte, f"the connection ended after {data!r}"
        data += byte
    return data


def says(reply):
    """An upstream that reads the head of one HTTP request, keeps it in `heard`, and replies."""

    def serve(sock):
        serve.heard.append(read_until(sock, b"\r\n\r\n"))
        sock.sendall(reply)

    serve.heard = []
    return serve


def ok(body):
    return b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body)


async def talk(address, script):
    """Run `script(sock)` on a blocking connection to `address`, and return its result."""

    def run():
        with socket.create_connection(address, timeout=DEADLINE) as sock:
            return script(sock)

    return await asyncio.to_thread(run)


async def send_and_read(address, data):
    """Send `data`, and return all that comes back and how it ends."""

    def script(sock):
        sock.sendall(data)
        return read_to_end(sock)

    return await talk(address, script)


async def curl(*arguments):
    """Run curl with no proxy settings but those in `arguments`."""
    command = [require("curl"), "-q", "-sS", "--max-time", str(DEADLINE), *map(str, arguments)]
    return await asyncio.to_thread(subprocess.run, command, capture_output=True, env={})


def free_port():
    with socket.create_server((LOOPBACK, 0)) as sock:
        return sock.getsockname()[1]


def _serve(serve, sock):
    with sock, contextlib.suppress(OSError):
        serve(sock)


async def _cancel(task):
    task.cancel()
    await asyncio.wait([task])
