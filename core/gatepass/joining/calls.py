"""One HTTPS request to the authority, over any pipe of bytes: a socket, or a tunnel.

It uses h11, which every role has loaded anyway: aiohttp would cost each of them time and memory.
"""

import asyncio
import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import h11

from gatepass.errors import GatepassError

T = TypeVar("T")

_READ_BYTES = 1 << 16
_MAX_REASON_BYTES = 500


@dataclass(frozen=True)
class Call:
    method: str
    target: str
    body: bytes = field(default=b"", repr=False)
    authorization: bytes = field(default=b"", repr=False)
    timeout: float = 15.0
    max_answer_bytes: int = 4 << 20


class AuthorityUnreachableError(GatepassError):
    """There was no answer, and asking again may bring one."""


class AuthorityRefusedError(GatepassError):
    def __init__(self, status: int, body: bytes) -> None:
        self.status, self.body = status, body
        why = body[:_MAX_REASON_BYTES].decode(errors="replace")
        super().__init__(f"the authority answered {status}: {why}")

    @property
    def is_final(self) -> bool:
        """Whether the same question would only get the same answer."""
        return self.status < 500


class Conversation:
    """TLS and HTTP/1.1 on one pipe. Its methods raise `OSError` or `h11.ProtocolError`."""

    def __init__(
        self,
        reader: asyncio.StreamReader,
        transport: asyncio.WriteTransport,
        context: ssl.SSLContext,
        name: str,
    ) -> None:
        self._reader, self._transport, self._name = reader, transport, name
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_hostname=name)

    async def shake_hands(self) -> None:
        await self._complete(self._tls.do_handshake)

    async def ask(self, call: Call) -> tuple[int, bytes]:
        headers = [(b"Host", self._name.encode()), (b"Content-Length", b"%d" % len(call.body))]
        if call.authorization:
            headers.append((b"Authorization", call.authorization))
        http = h11.Connection(h11.CLIENT)
        head = h11.Request(method=call.method, target=call.target, headers=headers)
        request = b"".join(http.send(part) or b"" for part in (head, h11.Data(call.body)))
        await self._complete(lambda: self._tls.write(request))
        status, answer = 0, bytearray()
        while not isinstance(event := http.next_event(), h11.EndOfMessage):
            if event is h11.NEED_DATA:
                http.receive_data(await self._complete(lambda: self._tls.read(_READ_BYTES)))
            elif isinstance(event, h11.Response):
                status = event.status_code
            elif isinstance(event, h11.Data):
                answer += event.data
                if len(answer) > call.max_answer_bytes:
                    raise ConnectionAbortedError("its answer is too large")
        return status, bytes(answer)

    async def _complete(self, step: Callable[[], T]) -> T:
        while True:
            try:
                return step()
            except ssl.SSLWantReadError:
                pass
            finally:
                if self._outgoing.pending and not self._transport.is_closing():
                    self._transport.write(self._outgoing.read())
            if not (data := await self._reader.read(_READ_BYTES)):
                raise ConnectionResetError("it hung up")
            self._incoming.write(data)
