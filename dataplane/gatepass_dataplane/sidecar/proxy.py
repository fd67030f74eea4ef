"""One HTTP client of the proxy, an initiator or the relay: CONNECT, and plain requests."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

import h11

from gatepass.errors import GatepassError, InvalidValueError
from gatepass.refusals import Refusal
from gatepass.tunnel import sockets
from gatepass.tunnel.errors import GatewayUnreachableError, RefusedError
from gatepass.tunnel.relay import Relay
from gatepass.tunnel.stream import LINGER_SECONDS, STALL_SECONDS, Stream
from gatepass_dataplane.sidecar import messages
from gatepass_dataplane.sidecar.channel import Channel
from gatepass_dataplane.sidecar.messages import Answer, Call, DeclinedError

MAX_HEAD_BYTES = 64 * 1024
_HEAD_STEP = 4096  # h11 checks its limit between reads.
_BODY_STEP = 256 * 1024
_MAX_VETTED_BYTES = 64 * 1024
_TOO_SLOW = Refusal(408, "request_timeout", "the request's headers took too long")
_BODY_TOO_SLOW = Refusal(408, "request_timeout", "the request's body took too long")
_BODY_TOO_LARGE = Refusal(413, "bad_request", f"the body is over {_MAX_VETTED_BYTES:,} bytes")

Router = Callable[[h11.Request], Call]
"""Raises `InvalidValueError` or `DeclinedError` for a request that goes nowhere."""
Opener = Callable[[Call], Awaitable[Stream]]


class _Party:
    """One side of an HTTP/1 conversation."""

    def __init__(self, channel: Channel, role: type[h11.CLIENT] | type[h11.SERVER]) -> None:
        self.channel = channel
        self.http = h11.Connection(role, MAX_HEAD_BYTES)
        self.sent_at = time.monotonic()

    async def receive(self) -> object:
        while (event := self.http.next_event()) is h11.NEED_DATA:
            in_body = self.http.their_state is h11.SEND_BODY
            self.http.receive_data(await self.channel.read(_BODY_STEP if in_body else _HEAD_STEP))
        return event

    async def send(self, event: h11.Event) -> None:
        if data := self.http.send(event):
            await self.channel.write(data)
            self.sent_at = time.monotonic()

    async def copy_body_to(self, other: "_Party") -> None:
        while isinstance(event := await self.receive(), h11.Data):
            await other.send(event)
        assert isinstance(event, h11.EndOfMessage)
        trailers = [] if other.http.their_http_version == b"1.0" else messages.end_to_end(event)
        await other.send(h11.EndOfMessage(headers=trailers))

    def take_unread(self) -> bytes:
        return self.http.trailing_data[0] + self.channel.take_unread()


class ProxyClient:
    """Each plain request gets a tunnel of its own, so it can reach only the host that it names."""

    def __init__(
        self, channel: Channel, route: Router, open_tunnel: Opener, head_timeout: float
    ) -> None:
        self._client = _Party(channel, h11.SERVER)
        self._route = route
        self._open_tunnel = open_tunnel
        self._head_timeout = head_timeout
        self._method = b""
        self._stopping = False
        self.is_idle = True

    def stop_after_request(self) -> None:
        self._stopping = True

    async def serve(self, refusal: Refusal | None = None) -> None:
        """Serve requests until the connection ends; or meet the first with `refusal`."""
        transport = self._client.channel.transport
        transport.set_write_buffer_limits(0)  # So a finished write is in the kernel's hands.
        try:
            try:
                await self._serve_requests(refusal)
            except (GatepassError, h11.RemoteProtocolError) as error:
                await self._send_answer(_answer_for(error))
            await self._hang_up()
        except (ConnectionError, h11.ProtocolError):
            await sockets.reset_when_delivered(transport, STALL_SECONDS)

    async def _serve_requests(self, refusal: Refusal | None) -> None:
        while request := await self._next_request():
            if refusal is not None:
                await self._send_answer(messages.own_answer(refusal))
            elif request.method == b"CONNECT":
                await self._connect(request)
            else:
                await self._exchange(request)
            if self._stopping or set(self._client.http.states.values()) != {h11.DONE}:
                return
            self._client.http.start_next_cycle()

    async def _next_request(self) -> h11.Request | None:
        self.is_idle, self._method = True, b""
        try:
            async with asyncio.timeout(self._head_timeout):
                request = await self._client.receive()
        except TimeoutError:
            if self._client.http.trailing_data[0]:
                await self._send_answer(messages.own_answer(_TOO_SLOW))
            return None
        if not isinstance(request, h11.Request):
            return None
        self.is_idle, self._method = False, request.method
        return request

    async def _connect(self, request: h11.Request) -> None:
        stream = await self._open_tunnel(self._route(request))
        await self._join(stream, b"HTTP/1.1 200 Connection established\r\n\r\n")

    async def _exchange(self, request: h11.Request) -> None:
        call = self._route(request)
        body = None
        if call.vet and messages.has_body(request):
            body = call.vet(await self._read_body())
        outgoing = messages.to_origin(request, call, body)
        stream = await self._open_tunnel(call)
        origin = _Party(Channel(), h11.CLIENT)
        stream.set_protocol(origin.channel)
        stream.write(origin.http.send(outgoing))
        may_switch = bool(messages.values(outgoing, b"upgrade"))
        is_sent: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        upload = asyncio.create_task(self._upload(origin, body, is_sent, pass_end=not may_switch))
        try:
            if 200 <= await self._download(origin) < 300:
                await _finish_upload(origin, is_sent)
        except BaseException as error:
            stream.abort()
            if isinstance(error, _UpstreamError) and upload.done() and (cause := upload.result()):
                raise cause from None
            raise
        finally:
            upload.cancel()
        if origin.http.our_state is h11.SWITCHED_PROTOCOL:
            stream.pause_reading()
            await self._join(stream, origin.take_unread())
        elif origin.http.our_state is h11.SEND_BODY:
            stream.abort()
        else:
            stream.write_eof()
            stream.linger()  # So that the gateway records a completed tunnel.

    async def _read_body(self) -> bytes:
        client, body = self._client, b""
        if client.http.they_are_waiting_for_100_continue:
            await client.send(h11.InformationalResponse(status_code=100, headers=[]))
        try:
            async with asyncio.timeout(self._head_timeout):
                while isinstance(event := await client.receive(), h11.Data):
                    body += event.data
                    if len(body) > _MAX_VETTED_BYTES:
                        raise DeclinedError(_BODY_TOO_LARGE)
        except TimeoutError:
            raise DeclinedError(_BODY_TOO_SLOW) from None
        return body

    async def _upload(
        self, origin: _Party, body: bytes | None, is_sent: asyncio.Future[bool], *, pass_end: bool
    ) -> Exception | None:
        """Send the body, then watch the client. Returns the client's fault, if it had one."""
        client = self._client.channel
        try:
            if body is None:
                await self._client.copy_body_to(origin)
            else:
                await origin.send(h11.Data(body))
                await origin.send(h11.EndOfMessage())
            is_sent.set_result(True)
            await client.until(lambda: client.ended)
            if pass_end:
                origin.channel.transport.write_eof()
        except (ConnectionError, h11.ProtocolError) as error:
            if not is_sent.done():
                is_sent.set_result(False)
            # A server may stop listening and still answer, so only the client's failure is fatal.
            if client.lost or isinstance(error, h11.ProtocolError):
                origin.channel.transport.abort()
                return error
        return None

    async def _download(self, origin: _Party) -> int:
        """Pass the response on, and return its status."""
        client = self._client
        try:
            while isinstance(head := await origin.receive(), h11.InformationalResponse):
                if head.status_code == 101 and origin.http.our_state is h11.SEND_BODY:
                    raise _UpstreamError("the destination switched protocols in mid-request")
                if client.http.their_http_version != b"1.0":
                    await client.send(messages.to_client(head))
                if head.status_code == 101:
                    return head.status_code
            assert isinstance(head, h11.Response)
            unread_body = client.http.their_state is h11.SEND_BODY
            await client.send(messages.to_client(head, closing=unread_body or self._stopping))
            await origin.copy_body_to(client)
        except (ConnectionError, h11.ProtocolError, InvalidValueError):
            raise _UpstreamError("the destination's response is malformed or cut short") from None
        return head.status_code

    async def _join(self, stream: Stream, greeting: bytes) -> None:
        """Stop speaking HTTP: send the client `greeting`, and relay the rest."""
        try:
            await self._client.channel.write(greeting)
            stream.write(self._client.take_unread())
            await relay(self._client.channel.transport, stream)
        finally:
            stream.abort()

    async def _send_answer(self, answer: Answer) -> None:
        if self._client.http.our_state not in (h11.IDLE, h11.SEND_RESPONSE):
            raise ConnectionAbortedError("part of a response has been sent already")
        await self._client.send(answer.head)
        if self._method != b"HEAD":
            await self._client.channel.write(answer.body)

    async def _hang_up(self) -> None:
        """Read on for a while: closing on unread input would reset the response away."""
        channel = self._client.channel
        self.is_idle = True
        if channel.transport.is_closing():
            return
        sockets.reset_on_close(channel.transport, False)
        channel.transport.write_eof()
        with suppress(TimeoutError):
            async with asyncio.timeout(LINGER_SECONDS):
                while await channel.read():
                    pass


class _UpstreamError(GatepassError):
    """The destination gave no whole response."""


async def _finish_upload(origin: _Party, is_sent: asyncio.Future[bool]) -> None:
    """A server may accept a body before reading it. The client must not believe that in vain."""
    while not is_sent.done() and (left := origin.sent_at + STALL_SECONDS - time.monotonic()) > 0:
        await asyncio.wait([is_sent], timeout=left)
    if not (is_sent.done() and is_sent.result()):
        raise ConnectionAbortedError("the request's body did not all reach the destination")


def _answer_for(error: GatepassError | h11.RemoteProtocolError) -> Answer:
    if isinstance(error, RefusedError):
        return messages.gateway_answer(error)
    if isinstance(error, DeclinedError):
        refusal = error.refusal
    elif isinstance(error, GatewayUnreachableError):
        refusal = Refusal(502, "gateway_unreachable", str(error))
    elif isinstance(error, _UpstreamError):
        refusal = Refusal(502, "bad_response", str(error))
    elif isinstance(error, h11.RemoteProtocolError):
        # h11's message quotes the offending line, which may hold a credential.
        refusal = Refusal(error.error_status_hint, "bad_request", "malformed or oversized HTTP")
    else:
        refusal = Refusal(400, "bad_request", str(error))
    return messages.own_answer(refusal)


async def relay(local: asyncio.Transport, stream: Stream) -> None:
    """Relay until both sides are done. Cancelling it resets both."""
    done = asyncio.Event()
    joined = Relay(local, on_closed=lambda _: done.set())
    stream.set_protocol(joined.far_protocol())
    joined.start()
    try:
        await done.wait()
    finally:
        joined.cut("shutdown")
