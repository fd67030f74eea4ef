"""One stdio server, at the far end of a connector's stream, made to answer as Streamable HTTP."""

import asyncio
import itertools
import json
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from time import monotonic

from gatepass.logs import get_logger
from gatepass.mcp import wire
from gatepass.mcp.framing import MAX_MESSAGE_BYTES, Event, Lines, TooLargeError
from gatepass.mcp.wire import Json, RequestId
from gatepass.tunnel.stream import Stream
from gatepass_dataplane.http.exchanges import Exchange
from gatepass_dataplane.http.heads import Response
from gatepass_dataplane.http.problems import Headers, ProblemError
from gatepass_dataplane.http.reasons import Reason, internal_error
from gatepass_dataplane.leg import Leg
from gatepass_dataplane.mcp.messages import Message
from gatepass_dataplane.mcp.refusals import McpReason
from gatepass_dataplane.mcp.replies import Allowance

MAX_OPEN_REQUESTS = 128
_MAX_KEPT, _MAX_KEPT_BYTES = 32, 16 << 10
_GREETINGS = "initialize", "server/discover"

Opener = Callable[[], Awaitable[Stream]]

log = get_logger()


class Channel:
    """One HTTP request's way back: the `Source` of its exchange."""

    def __init__(self, exchange: Exchange, message: Message | None) -> None:
        self.exchange, self.message = exchange, message
        self.process: Process | None = None
        self.key: RequestId | None = None
        """The id by which the server knows the request. None for a session's own stream."""
        self.headers: Headers = []
        self.progress_token = wire.member(message and message.params, "_meta", "progressToken")
        self.is_abandoned = self._is_streaming = False

    def accept(self, status: int) -> None:
        self.exchange.on_response(self._head(status, None), b"", True)

    def send(self, message: Json | None, *, is_last: bool) -> None:
        """A reply that nothing came before is plain JSON."""
        if message and is_last and not self._is_streaming:
            self.exchange.on_response(self._head(200, wire.JSON), wire.encode(message), True)
            return
        head = None if self._is_streaming else self._head(200, wire.EVENT_STREAM)
        self._is_streaming = True
        content = Event(wire.encode(message)).encode() if message else b""
        self.exchange.on_response(head, content, is_last)

    def hold(self, reason: str) -> None:
        if self.process:
            self.process.leg.hold(str(id(self)))

    def release(self, reason: str) -> None:
        if self.process:
            self.process.leg.release(str(id(self)))

    def abandon(self) -> None:
        self.is_abandoned = True
        if self.process:
            self.process.withdraw(self)

    def _head(self, status: int, media: bytes | None) -> Response:
        headers = self.headers + ([(b"content-type", media)] if media else [])
        return Response(status, headers, None, False, 0, [])


class Process:
    """It serves one session, or else all the sessionless requests of one caller.

    Those may come from several clients, whose ids clash, so the server is given ids of ours.
    """

    def __init__(
        self, opening: Opener, backend: str, *, is_shared: bool, on_end: Callable[[], None]
    ) -> None:
        self.leg = Leg()
        self.used_at = monotonic()
        self._is_shared, self._on_end = is_shared, on_end
        self._channels: dict[RequestId | None, Channel] = {}
        self._ids = itertools.count(1)
        self._lines, self._allowance = Lines(), Allowance(backend)
        self._unsent: bytearray | None = bytearray()
        """None once the stream is open."""
        self._kept: deque[Json] = deque(maxlen=_MAX_KEPT)
        """What the server said while no stream was open."""
        self._has_ended = False
        self._opening = asyncio.create_task(self._open(opening))

    @property
    def is_busy(self) -> bool:
        return bool(self._channels)

    def serve(self, channel: Channel) -> None:
        """Raises `ProblemError`."""
        self.used_at, message = monotonic(), channel.message
        if message is None:
            self._listen(channel)
        elif message.id is not None:
            self._request(channel, message)
        else:
            self._write(message.whole)
            cancelled = wire.as_id(message.params.get("requestId"))
            if message.method == wire.CANCELLED and cancelled is not None:
                self._finish(cancelled, None)
            channel.accept(202)

    def withdraw(self, channel: Channel) -> None:
        """No reply could be delivered any more, so the server is told to stop."""
        self._forget(channel)
        if channel.message and channel.message.method == "initialize" and not self._is_shared:
            self.end()
        elif channel.message:
            params = {"requestId": channel.key}
            with suppress(ProblemError):
                self._write({"jsonrpc": "2.0", "method": wire.CANCELLED, "params": params})

    def end(self, problem: ProblemError | None = None) -> None:
        """The connector ends the process with its stream."""
        if self._has_ended:
            return
        self._has_ended = True
        self._opening.cancel()
        self.leg.close()
        self._allowance.hold(0)
        self._on_end()
        if problem is None:
            self._finish(None, None)
        for channel in list(self._channels.values()):
            channel.exchange.cut(problem or Reason.UPSTREAM_RESET.problem("the session has ended"))

    async def _open(self, opening: Opener) -> None:
        try:
            stream = await opening()
        except ProblemError as problem:
            self.end(problem)
            return
        why = "the MCP server's process has ended"
        self.leg.on_end = lambda: self.end(Reason.UPSTREAM_RESET.problem(why))
        stream.set_protocol(self.leg)
        self.leg.deliver_to(self._receive, self._fail)
        unsent, self._unsent = self._unsent, None
        self.leg.write(bytes(unsent or b""))

    def _listen(self, channel: Channel) -> None:
        self._finish(None, None)  # The client has come back, though we did not see it go.
        self._admit(channel, None)
        channel.send(None, is_last=False)
        while self._kept:
            channel.send(self._kept.popleft(), is_last=False)

    def _request(self, channel: Channel, message: Message) -> None:
        key, whole = message.id, message.whole
        if self._is_shared:
            key = next(self._ids)
            meta = message.params["_meta"]
            if channel.progress_token is not None:
                meta = meta | {"progressToken": key}
            whole = whole | {"id": key, "params": message.params | {"_meta": meta}}
        if key in self._channels:
            raise McpReason.MALFORMED.problem("A request with this id is still open.")
        if len(self._channels) >= MAX_OPEN_REQUESTS:
            raise McpReason.BUSY.problem("The server has too many requests open. Try again.")
        self._write(whole)
        self._admit(channel, key)

    def _admit(self, channel: Channel, key: RequestId | None) -> None:
        channel.process, channel.key, self._channels[key] = self, key, channel
        self._rest()

    def _forget(self, channel: Channel) -> None:
        channel.release("")
        channel.process, self.used_at = None, monotonic()
        del self._channels[channel.key]
        self._rest()

    def _rest(self) -> None:
        """A process that only waits must not hold up its connector's stop."""
        self.leg.rest(self._channels.keys() <= {None})

    def _finish(self, key: RequestId | None, reply: Json | None) -> None:
        if channel := self._channels.get(key):
            self._forget(channel)
            channel.send(reply, is_last=True)

    def _write(self, message: Json) -> None:
        transport, unsent = self.leg.transport, self._unsent
        waiting = transport.get_write_buffer_size() if transport else len(unsent or b"")
        if waiting > MAX_MESSAGE_BYTES // 8:
            raise McpReason.BUSY.problem("The server is not reading its input. Try again.")
        (self.leg.write if unsent is None else unsent.extend)(wire.encode(message) + b"\n")

    def _receive(self, data: bytes) -> None:
        lines = self._lines.feed(data)
        self._allowance.hold(self._lines.held)
        for line in lines:
            try:
                message = json.loads(line)
            except (ValueError, RecursionError):
                continue  # Many servers print a banner.
            if not isinstance(message, dict) or self._has_ended:
                continue
            if "method" in message:
                self._pass_on(message, len(line))
            elif (key := wire.as_id(message.get("id"))) is not None:
                self._reply(key, message)

    def _reply(self, key: RequestId, reply: Json) -> None:
        if (channel := self._channels.get(key)) is None:
            return
        assert channel.message is not None
        _restore(wire.member(reply, "result", "_meta"), wire.SUBSCRIPTION_KEY, channel.message.id)
        is_declined = "error" in reply and channel.message.method in _GREETINGS
        if is_declined:
            channel.headers = []
        self._finish(key, reply | {"id": channel.message.id})
        if is_declined and not self.is_busy:
            self.end()

    def _pass_on(self, message: Json, size: int) -> None:
        """To the request that it is about, or else to whichever stream suits it best."""
        params, channels = message.get("params"), self._channels
        token = wire.as_id(wire.member(params, "progressToken"))
        listener = wire.as_id(wire.member(params, "_meta", wire.SUBSCRIPTION_KEY))
        if self._is_shared and (about := listener if token is None else token) is not None:
            if (channel := channels.get(about)) and channel.message:
                _restore(params, "progressToken", channel.progress_token)
                _restore(wire.member(params, "_meta"), wire.SUBSCRIPTION_KEY, channel.message.id)
                channel.send(message, is_last=False)
            return
        asking = [each for each in channels.values() if _is_asking(each)]
        tokened = [each for each in asking if token is not None and each.progress_token == token]
        if channel := next(reversed(tokened or asking), channels.get(None)):
            channel.send(message, is_last=False)
        elif not self._is_shared and size <= _MAX_KEPT_BYTES:
            self._kept.append(message)

    def _fail(self, error: Exception) -> None:
        if isinstance(error, TooLargeError):
            error = Reason.RESPONSE_TOO_LARGE.problem(str(error))
        if not isinstance(error, ProblemError):
            log.error("the bridge to an MCP server failed", exc_info=error)
            error = internal_error()
        self.end(error)


def _is_asking(channel: Channel) -> bool:
    return channel.message is not None and channel.message.method != "subscriptions/listen"


def _restore(parent: object, key: str, value: object) -> None:
    if isinstance(parent, dict) and key in parent:
        parent[key] = value
