"""One link to one gateway: registering over its control stream, and taking its orders."""

import asyncio
import ssl
from collections.abc import Callable
from typing import Any, Protocol

from gatepass.connectors.messages import (
    MAX_ANNOUNCEMENT_BYTES,
    Announcement,
    Answer,
    Registered,
    answer_reader,
)
from gatepass.connectors.orders import CONTROL_DESTINATION, ORDER_DESTINATION, REFUSED
from gatepass.destinations import Destination
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.refusals import Refusal
from gatepass.tunnel.dialling import Dialer
from gatepass.tunnel.links import ServedLink, serve_link
from gatepass.tunnel.server import Request
from gatepass.tunnel.stream import Stream
from gatepass_dataplane.connector.desk import Desk

_ANSWER_SECONDS = 10.0
_LINGER_SECONDS = 3600.0
_LEAVE_SECONDS = 1.0
_MAX_UNREAD_BYTES = 4 * MAX_ANNOUNCEMENT_BYTES


class RejectedError(GatepassError):
    """A gateway has answered, and will not register this connector."""


class Owner(Protocol):
    desk: Desk

    def announcement(self) -> Announcement: ...
    def take(self, registered: Registered) -> None: ...


class GatewayLink:
    def __init__(self, gateway: Destination, owner: Owner) -> None:
        self.gateway = gateway
        self._owner = owner
        self._served: ServedLink | None = None
        self._control: Stream | None = None
        self._leaves_at = 0.0
        loop = asyncio.get_running_loop()
        self._registered: asyncio.Future[None] = loop.create_future()
        self._failed: asyncio.Future[GatepassError] = loop.create_future()

    async def register(self, dialer: Dialer, context: ssl.SSLContext) -> str:
        """Returns the transport's name. Raises `GatepassError`."""
        served = self._served = await serve_link(dialer, self.gateway, context, self._handle)
        await self._wait(served, self._registered, timeout=_ANSWER_SECONDS)
        if not self._registered.done():
            raise self._why_over(served)
        return served.transport_name

    async def until_over(self) -> GatepassError:
        """Wait until another link is needed, and say why."""
        assert self._served is not None
        await self._wait(self._served)
        return self._why_over(self._served)

    async def linger(self) -> None:
        """Let its streams end, and hang up. Cancelling this cuts them."""
        if self._served is None:
            return
        try:
            if self._served.retired.done():  # The tunnels that its gateway still has may need it.
                await asyncio.wait([self._served.closed], timeout=_LINGER_SECONDS)
            elif self._registered.done():
                await self.drain(_LINGER_SECONDS)
        finally:
            await self.drain(0)

    async def drain(self, timeout: float) -> None:
        """Ending the control stream says that it is leaving. Orders on their way are served."""
        if self._served is None:
            return
        now = asyncio.get_running_loop().time()
        if timeout and self._control is not None and not self._control.is_closing():
            self._control.close()
            self._leaves_at = now + _LEAVE_SECONDS
        if (notice := min(self._leaves_at - now, timeout)) > 0:
            await asyncio.wait([self._served.closed], timeout=notice)
            timeout -= notice
        await self._served.drain(timeout)

    def announce(self) -> None:
        if self._control is None or self._failed.done():
            return
        if self._control.get_write_buffer_size() > _MAX_UNREAD_BYTES:
            self.fail(GatepassError("the gateway does not read the control stream"))
        else:
            self._control.write(self._owner.announcement().encode())

    def fail(self, error: GatepassError) -> None:
        if not self._failed.done():
            self._failed.set_result(error)

    async def _handle(self, request: Request) -> None:
        asked = request.authority if request.method == "CONNECT" else None
        if asked == str(ORDER_DESTINATION):
            await self._owner.desk.serve(request)
        elif asked == str(CONTROL_DESTINATION) and self._control is None:
            request.accept()
            self._control = request.stream
            request.stream.set_protocol(_Control(self._hear, self.fail))
            self.announce()
        else:
            message = "a link carries one control stream, and orders"
            request.refuse(Refusal(400, REFUSED, message))

    async def _wait(
        self, served: ServedLink, *also: asyncio.Future[None], timeout: float | None = None
    ) -> None:
        awaited: list[asyncio.Future[Any]] = [served.closed, served.retired, self._failed, *also]
        await asyncio.wait(awaited, timeout=timeout, return_when=asyncio.FIRST_COMPLETED)

    def _why_over(self, served: ServedLink) -> GatepassError:
        if self._failed.done():
            return self._failed.result()
        if served.retired.done():
            return GatepassError("the gateway is draining")
        if served.closed.done():
            return GatepassError("the connection was lost")
        return GatepassError(f"no answer in {_ANSWER_SECONDS:g} s")

    def _hear(self, answer: Answer) -> None:
        if isinstance(answer, Registered):
            self._owner.take(answer)
            if not self._registered.done():
                self._registered.set_result(None)
        else:
            self.fail(RejectedError(f"{answer.reason}: {answer.message}"))


class _Control(asyncio.Protocol):
    def __init__(
        self, hear: Callable[[Answer], None], fail: Callable[[GatepassError], None]
    ) -> None:
        self._hear = hear
        self._fail = fail
        self._reader = answer_reader()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport

    def data_received(self, data: bytes) -> None:
        try:
            answers = self._reader.feed(data)
        except InvalidValueError as error:
            self._fail(error)
            self._transport.close()
            return
        for answer in answers:
            self._hear(answer)

    def connection_lost(self, exc: Exception | None) -> None:
        self._fail(GatepassError(str(exc or "the gateway ended the control stream")))
