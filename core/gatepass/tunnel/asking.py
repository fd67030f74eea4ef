"""The end of a connection that asks for tunnels: a sidecar's, or the gateway's end of a link."""

import asyncio
from collections.abc import Iterable

from gatepass.destinations import Destination
from gatepass.tunnel.connection import Connection
from gatepass.tunnel.errors import StreamResetError
from gatepass.tunnel.headers import Fields, ResponseHead, read_response, sendable
from gatepass.tunnel.stream import Stream

MAX_REFUSAL_BYTES = 16 * 1024
ANSWER_SECONDS = 60.0
_REFUSAL_SECONDS = 5.0


def connect_request(destination: Destination, headers: Iterable[tuple[str, str]]) -> Fields:
    return [(":method", "CONNECT"), (":authority", str(destination)), *sendable(headers)]


class AskingConnection(Connection):
    def __init__(self, keepalive: float) -> None:
        super().__init__(is_client=True, keepalive=keepalive)
        self._answers: dict[Stream, asyncio.Future[ResponseHead | None]] = {}

    @property
    def is_needed(self) -> bool:
        return bool(self.unfinished) or not self.closed.done()

    async def ask(self, fields: Fields) -> tuple[Stream, ResponseHead]:
        stream = self.session.request(fields)
        self.unfinished.add(stream)
        self._answers[stream] = self.loop.create_future()
        try:
            head = await self._answers[stream]
        except asyncio.CancelledError:
            stream.abort()
            raise
        finally:
            del self._answers[stream]
        if head is not None:
            return stream, head
        if not isinstance(stream.error, StreamResetError):
            raise StreamResetError(str(stream.error))
        raise stream.error

    def head_received(self, stream: Stream, fields: Fields) -> None:
        head = read_response(fields)
        if head.status < 200:
            self.session.charge_waste()
            return
        stream.on_answer(is_tunnel=head.status < 300)
        self._answer(stream, head)

    def stream_finished(self, stream: Stream) -> None:
        super().stream_finished(stream)
        self._answer(stream, None)

    def _answer(self, stream: Stream, head: ResponseHead | None) -> None:
        answer = self._answers.get(stream)
        if answer is not None and not answer.done():
            answer.set_result(head)


class _RefusalBody(asyncio.Protocol):
    def __init__(self) -> None:
        self.data = b""
        self.done = asyncio.Event()

    def data_received(self, data: bytes) -> None:
        self.data = (self.data + data)[:MAX_REFUSAL_BYTES]
        if len(self.data) == MAX_REFUSAL_BYTES:
            self.done.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.done.set()


async def read_refusal(stream: Stream) -> bytes:
    """As much of the body as comes in time. The status is the answer; this only explains it."""
    body = _RefusalBody()
    stream.set_protocol(body)
    try:
        async with asyncio.timeout(_REFUSAL_SECONDS):
            await body.done.wait()
    except TimeoutError:
        pass
    finally:
        stream.abort()
    return body.data
