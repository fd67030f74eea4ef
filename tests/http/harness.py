"""The engine with a handler that forwards everything, on a socket or in a tunnel."""

import asyncio
import hashlib
import socket
import ssl

import h11
import httpx
from aiohttp import web

from gatepass.destinations import Destination
from gatepass.tunnel.relay import Relay
from gatepass_dataplane.http import tls
from gatepass_dataplane.http.exchanges import Limits
from gatepass_dataplane.http.pool import Pool
from gatepass_dataplane.http.problems import ProblemError
from gatepass_dataplane.http.server import ClientConnection
from tests.support.tunnel import LOOPBACK, Rig, send_and_read
from tests.support.waiting import DEADLINE, eventually

GET = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"
LAST_GET = b"GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n"
LIMITS = Limits(DEADLINE * 2, DEADLINE * 2, DEADLINE * 2, 0, 0)


class Engine(Rig):
    """It is also the handler, and keeps all that the engine tells it."""

    def __init__(self, *, is_tunnelled):
        super().__init__()
        self.is_tunnelled = is_tunnelled
        self.limits = LIMITS
        self.options = {
            "tls": tls.server_context(self.pki.gateway_pem),
            "needs_tls": False,
            "idle_timeout": DEADLINE * 2,
        }
        self.decide = self.forward
        self.exchanges, self.ends, self.malformed = [], [], []
        self.connections, self.closed, self.tasks = [], [], []
        self.heard, self.dials = [], 0
        self.site = Site()

    async def __aenter__(self):
        loop = asyncio.get_running_loop()
        self.site.address = await self.site.listen(self)
        self.aim(self.site.address)
        if self.is_tunnelled:
            _, gateway = await self.server(self._accept_tunnel)
            self._tunnels = self.client(gateway)
        accept = (lambda: _Entrance(self)) if self.is_tunnelled else self._accept_socket
        listener = await loop.create_server(accept, LOOPBACK, 0)
        self.callback(listener.close)
        self.callback(lambda: [each.cut("shutdown") for each in self.connections])
        self.address = Destination(*listener.sockets[0].getsockname())
        self.url, self.tls_url = f"http://{self.address}", f"https://{self.address}"
        return self

    def aim(self, address, context=None, name="localhost"):
        async def dial(protocol):
            self.dials += 1
            await asyncio.get_running_loop().create_connection(protocol, *address)

        self.pool = Pool(dial, b"upstream.test", context, name)
        self.callback(self.pool.close)

    async def script(self, serve):
        """Let `serve(sock)` be the upstream."""
        self.aim(await self.upstream(serve))

    async def replies(self, *replies, hangs_up=False):
        """An upstream that reads whole requests into `heard`, and gives each the next reply."""
        left = list(replies)

        def serve(sock):
            for request in requests_on(sock):
                self.heard.append(request)
                sock.sendall(left.pop(0) if len(left) > 1 else left[0])
                if hangs_up:
                    return

        await self.script(serve)

    def http(self, version="1.1", *, is_tls=False):
        return httpx.AsyncClient(
            base_url=self.tls_url if is_tls else self.url,
            http1=version == "1.1",
            http2=version == "2",
            verify=self.trusting(),
            trust_env=False,
            timeout=DEADLINE,
        )

    def trusting(self):
        return ssl.create_default_context(cadata=self.pki.ca_pem.decode())

    async def raw(self, data):
        return await send_and_read(self.address, data)

    async def outcomes(self, count=1):
        """The reason with which each forwarded exchange ended, or None."""
        await eventually(lambda: len(self.ends) >= count, "the end of an exchange")
        return [problem and problem.reason for problem in self.ends]

    async def close_reason(self):
        await eventually(lambda: self.closed, "the end of a connection")
        (connection,) = self.closed
        return connection.reason

    def handle(self, exchange):
        self.exchanges.append(exchange)
        if asyncio.iscoroutine(deciding := self.decide(exchange)):
            self.tasks.append(asyncio.create_task(deciding))

    def note_malformed(self, problem):
        self.malformed.append(problem.reason)
        return "audit-1"

    def forward(self, exchange, target=None, more=()):
        def on_end(problem):
            self.ends.append(problem)
            if problem:
                exchange.answer(*problem.as_response(None))

        request = exchange.request
        headers = [*request.headers, *more]
        exchange.forward(self.pool, target or request.target, headers, self.limits, on_end)

    async def read_then_forward(self, exchange):
        try:
            self.heard.append(await exchange.read_body(self.limits))
        except ProblemError as problem:
            self.ends.append(problem)
            exchange.answer(*problem.as_response(None))
        else:
            self.forward(exchange)

    def _connection(self):
        connection = ClientConnection(self, on_closed=self.closed.append, **self.options)
        self.connections.append(connection)
        return connection

    def _accept_socket(self):
        connection = self._connection()
        connection.start()
        return connection.protocol

    async def _accept_tunnel(self, request):
        connection = self._connection()
        request.stream.set_protocol(connection.protocol)
        request.accept()
        connection.start()


class _Entrance(asyncio.Protocol):
    """What a sidecar does with a forwarded port."""

    def __init__(self, engine):
        self._engine = engine

    def connection_made(self, transport):
        self._engine.tasks.append(asyncio.create_task(self._enter(Relay(transport))))

    async def _enter(self, relay):
        stream = await self._engine._tunnels.open(Destination("backend.test", 80))
        stream.set_protocol(relay.far_protocol())
        relay.start()


class Site:
    """An upstream on aiohttp. By default it describes the request."""

    def __init__(self):
        self.events = asyncio.Queue()
        self.cancelled = 0

    async def listen(self, stack, context=None):
        application = web.Application(client_max_size=1 << 30)
        application.router.add_route("*", "/events", self._events)
        application.router.add_route("*", "/mirror", self._mirror)
        application.router.add_route("*", "/bytes/{size}", self._bytes)
        application.router.add_route("*", "/{rest:.*}", self._describe)
        runner = web.AppRunner(application, handler_cancellation=True, shutdown_timeout=0.01)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        listener = socket.create_server((LOOPBACK, 0))
        await web.SockSite(runner, listener, ssl_context=context).start()
        return Destination(*listener.getsockname())

    async def _describe(self, request):
        headers = [[k.decode("latin-1"), v.decode("latin-1")] for k, v in request.raw_headers]
        digest = sha256(await request.read())
        seen = {"method": request.method, "target": request.raw_path, "digest": digest}
        return web.json_response({**seen, "headers": headers})

    async def _bytes(self, request):
        return web.Response(body=bytes(int(request.match_info["size"])))

    async def _mirror(self, request):
        response = web.StreamResponse()
        await response.prepare(request)
        async for data in request.content.iter_any():
            await response.write(data)
        return response

    async def _events(self, request):
        response = web.StreamResponse(headers={"content-type": "text/event-stream"})
        await response.prepare(request)
        try:
            while event := await self.events.get():
                await response.write(event)
        except asyncio.CancelledError:
            self.cancelled += 1
            raise
        return response


async def in_pieces(data, size=70_000):
    for start in range(0, len(data), size):
        yield data[start : start + size]


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def requests_on(sock):
    """Each whole request that h11 reads from a blocking socket, with its body."""
    following = b""
    while True:
        parser, head, body = h11.Connection(h11.SERVER), None, b""
        if following:
            parser.receive_data(following)
        while not isinstance(event := _next_event(parser, sock), h11.EndOfMessage):
            if event is None or isinstance(event, h11.ConnectionClosed):
                return
            if isinstance(event, h11.Request):
                head = event
            else:
                body += event.data
        following = parser.trailing_data[0]
        yield head, body


def _next_event(parser, sock):
    try:
        while (event := parser.next_event()) is h11.NEED_DATA:
            parser.receive_data(sock.recv(1 << 16))
    except h11.RemoteProtocolError:
        return None
    return event


def responses_in(data, method="GET"):
    """The status, headers and body of each final response, as h11 reads them."""
    found = []
    while data:
        parser, body = h11.Connection(h11.CLIENT), b""
        parser.send(h11.Request(method=method, target="/", headers=[("host", "a")]))
        parser.receive_data(data)
        parser.receive_data(b"")
        while not isinstance(event := parser.next_event(), h11.EndOfMessage):
            if isinstance(event, h11.Response):
                head = event
            elif isinstance(event, h11.Data):
                body += event.data
        found.append((head.status_code, dict(head.headers), body))
        data = parser.trailing_data[0]
    return found


def verdict(data):
    """The status and reason code of the only response in `data`."""
    ((status, headers, _),) = responses_in(data)
    return status, headers.get(b"gatepass-reason", b"").decode()
