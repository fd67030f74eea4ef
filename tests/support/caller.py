"""A CONNECT client made of the `h2` library, which shares no code with the gateway."""

import asyncio
import ssl
import tempfile
from contextlib import asynccontextmanager, suppress

import h2.config
import h2.connection
import h2.events

from tests.support.waiting import DEADLINE


class Tunnel:
    def __init__(self, caller, stream_id):
        self._caller, self._id = caller, stream_id
        self._received = asyncio.StreamReader()
        self._answered = asyncio.Event()
        self._reset = asyncio.Event()
        self.headers = {}

    @property
    def status(self):
        return int(self.headers[":status"])

    @property
    def outcome(self):
        """200, or the reason for the refusal."""
        return 200 if self.status == 200 else self.headers["gatepass-reason"]

    async def body(self):
        return await asyncio.wait_for(self._received.read(), DEADLINE)

    def send(self, data, end=False):
        self._caller.h2.send_data(self._id, data, end_stream=end)
        self._caller.flush()

    async def echoes(self, data=b"ping"):
        self.send(data)
        return await asyncio.wait_for(self._received.readexactly(len(data)), DEADLINE) == data

    async def is_cut(self):
        """Wait for a reset. A clean end of the stream would not do."""
        return await asyncio.wait_for(self._reset.wait(), DEADLINE)


class Caller:
    def __init__(self, reader, writer):
        config = h2.config.H2Configuration(header_encoding="utf-8", validate_outbound_headers=False)
        self.h2 = h2.connection.H2Connection(config)
        self.h2.initiate_connection()
        self._reader, self._writer = reader, writer
        self._tunnels = {}

    def flush(self):
        self._writer.write(self.h2.data_to_send())

    async def connect(self, authority, *headers):
        return await self.request((":method", "CONNECT"), (":authority", authority), *headers)

    async def outcome(self, authority):
        tunnel = await self.connect(authority)
        if tunnel.status == 200:
            self.h2.reset_stream(tunnel._id)
            self.flush()
        return tunnel.outcome

    async def request(self, *headers):
        stream_id = self.h2.get_next_available_stream_id()
        tunnel = self._tunnels[stream_id] = Tunnel(self, stream_id)
        self.h2.send_headers(stream_id, headers)
        self.flush()
        await asyncio.wait_for(tunnel._answered.wait(), DEADLINE)
        return tunnel

    async def pump(self):
        with suppress(OSError):
            while data := await self._reader.read(65536):
                for event in self.h2.receive_data(data):
                    self._dispatch(event)
                self.flush()
        for tunnel in self._tunnels.values():
            tunnel._received.feed_eof()

    def _dispatch(self, event):
        tunnel = self._tunnels.get(getattr(event, "stream_id", None))
        if isinstance(event, h2.events.ResponseReceived):
            tunnel.headers = dict(event.headers)
            tunnel._answered.set()
        elif isinstance(event, h2.events.DataReceived):
            tunnel._received.feed_data(event.data)
            self.h2.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
        elif isinstance(event, h2.events.StreamEnded):
            tunnel._received.feed_eof()
        elif isinstance(event, h2.events.StreamReset):
            tunnel._received.feed_eof()
            tunnel._reset.set()


@asynccontextmanager
async def calling(address, ca_file, agent):
    """`agent` is anything with `certificate_pem` and `key_pem`."""
    context = ssl.create_default_context(cafile=ca_file)
    context.set_alpn_protocols(["h2"])
    with tempfile.NamedTemporaryFile() as file:
        file.write(agent.certificate_pem + agent.key_pem)
        file.flush()
        context.load_cert_chain(file.name)
    host, _, port = address.rpartition(":")
    reader, writer = await asyncio.open_connection(host, int(port), ssl=context)
    caller = Caller(reader, writer)
    pump = asyncio.create_task(caller.pump())
    try:
        yield caller
    finally:
        pump.cancel()
        writer.transport.abort()
