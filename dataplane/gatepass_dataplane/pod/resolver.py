"""The pod's name server. It makes up every answer and forwards nothing, so DNS is no way out."""

import asyncio
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, closing, suppress
from ipaddress import IPv4Address
from typing import Any

import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.rrset
from dns.opcode import Opcode
from dns.rcode import Rcode
from dns.rdataclass import RdataClass
from dns.rdatatype import RdataType

from gatepass.destinations import parse_destination
from gatepass.errors import InvalidValueError
from gatepass.service import background
from gatepass_dataplane.pod.names import LOCALHOST, as_ipv6, qualify
from gatepass_dataplane.sidecar.binding import Bind, bind_here

PORT = 53
_TTL_SECONDS = 5
_MAX_WAITING_DATAGRAMS = 1024
_MAX_QUERY_BYTES = 4096
_MAX_TCP_CLIENTS = 128
_TCP_IDLE_SECONDS = 10.0

Assign = Callable[[str], Awaitable[IPv4Address]]
"""Gives a name its address, and returns once a connection there would be served."""


class Resolver:
    def __init__(self, assign: Assign, search_domain: str, *, answers_ipv6: bool) -> None:
        self._assign = assign
        self._search_domain = search_domain
        self._types = (RdataType.A, RdataType.AAAA) if answers_ipv6 else (RdataType.A,)
        self._tcp_clients: set[asyncio.Task[None]] = set()

    @asynccontextmanager
    async def serving(self, host: str, bind: Bind = bind_here) -> AsyncIterator[None]:
        loop = asyncio.get_running_loop()
        udp, inbox = await loop.create_datagram_endpoint(
            _Inbox, sock=await bind(host, PORT, socket.SOCK_DGRAM)
        )
        with closing(udp):
            tcp = await loop.create_server(
                lambda: asyncio.StreamReaderProtocol(asyncio.StreamReader(), self._accept),
                sock=await bind(host, PORT, socket.SOCK_STREAM),
            )
            with closing(tcp):
                async with background(self._serve_udp(udp, inbox)):
                    yield

    async def answer(self, packet: bytes) -> bytes | None:
        """None for what is not a query: answering that could set two servers talking for ever."""
        try:
            query = dns.message.from_wire(packet, question_only=True)
        except (dns.exception.DNSException, ValueError):
            return None
        if query.flags & dns.flags.QR:
            return None
        response = dns.message.make_response(query, recursion_available=True)
        is_lookup = query.opcode() == Opcode.QUERY
        if not is_lookup or len(query.question) != 1:
            response.question = []
            response.set_rcode(Rcode.FORMERR if is_lookup else Rcode.NOTIMP)
        elif (name := self._host_name(query.question[0].name)) is None:
            response.set_rcode(Rcode.NXDOMAIN)
        else:
            response.answer = await self._records(name, query.question[0])
        return response.to_wire()

    def _host_name(self, asked: dns.name.Name) -> str | None:
        name = qualify(asked.to_text(omit_final_dot=True).lower(), self._search_domain)
        try:
            return name if ":" not in name and parse_destination(name).host == name else None
        except InvalidValueError:
            return None

    async def _records(self, name: str, question: dns.rrset.RRset) -> list[dns.rrset.RRset]:
        if question.rdclass != RdataClass.IN or question.rdtype not in self._types:
            return []
        is_ipv4 = question.rdtype == RdataType.A
        if name == LOCALHOST:
            text = "127.0.0.1" if is_ipv4 else "::1"
        else:
            address = await self._assign(name)
            text = str(address if is_ipv4 else as_ipv6(address))
        return [dns.rrset.from_text(question.name, _TTL_SECONDS, "IN", question.rdtype, text)]

    async def _serve_udp(self, transport: asyncio.DatagramTransport, inbox: "_Inbox") -> None:
        while True:
            packet, client = await inbox.queue.get()
            if response := await self.answer(packet):
                transport.sendto(response, client)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._tcp_clients) >= _MAX_TCP_CLIENTS:
            writer.transport.abort()
            return
        task = asyncio.create_task(self._serve_tcp(reader, writer))
        self._tcp_clients.add(task)
        task.add_done_callback(self._tcp_clients.remove)
        task.add_done_callback(lambda _: writer.transport.abort())

    async def _serve_tcp(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.IncompleteReadError):
            while True:
                async with asyncio.timeout(_TCP_IDLE_SECONDS):
                    await writer.drain()
                    size = int.from_bytes(await reader.readexactly(2))
                    packet = await reader.readexactly(size)
                response = await self.answer(packet[:_MAX_QUERY_BYTES])
                if response is None or writer.is_closing():
                    return
                writer.write(len(response).to_bytes(2) + response)


class _Inbox(asyncio.DatagramProtocol):
    def __init__(self) -> None:
        self.queue: asyncio.Queue[tuple[bytes, Any]] = asyncio.Queue(_MAX_WAITING_DATAGRAMS)

    def datagram_received(self, data: bytes, addr: Any) -> None:
        with suppress(asyncio.QueueFull):  # The client asks again.
            self.queue.put_nowait((data[:_MAX_QUERY_BYTES], addr))
