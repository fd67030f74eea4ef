"""Joins two transports, each a TCP socket or a `Stream`, so that they behave as one connection.

Two promises shape it. No byte that was read is dropped while the other side can still take it.
And a connection that was cut never looks complete: only a real end is passed on as one.
"""

import asyncio
from collections.abc import Callable

from gatepass.tunnel import sockets
from gatepass.tunnel.datagrams import SizeCheck
from gatepass.tunnel.errors import DatagramTooLargeError, ShutdownError
from gatepass.tunnel.idleness import IdleWatch
from gatepass.tunnel.stream import STALL_SECONDS, Stream


class Relay:
    """Nothing flows, and nothing is lost, before `start`.

    `on_closed` is called once, after `start` or `cut`, when both sides are done. By then `reason`
    is completed, client_reset, upstream_reset, idle_timeout, shutdown, or what `cut` was given.
    With `max_datagram`, the near side sends framed datagrams, and a larger one is
    datagram_too_large.
    """

    __slots__ = (
        "_closed",
        "_far",
        "_idle_timeout",
        "_near",
        "_on_closed",
        "_started",
        "_timer",
        "_was_cut",
        "reason",
    )

    def __init__(
        self,
        near: asyncio.Transport,
        *,
        idle_timeout: float | None = None,
        on_closed: Callable[["Relay"], None] | None = None,
        max_datagram: int = 0,
    ) -> None:
        self.reason = "completed"
        self._idle_timeout = idle_timeout
        self._on_closed = on_closed
        self._timer: IdleWatch | None = None
        self._started = self._was_cut = self._closed = False
        self._near = (
            _CheckedSide(self, max_datagram) if max_datagram else _Side(self, "client_reset")
        )
        self._far = _Side(self, "upstream_reset")
        if isinstance(near, Stream):
            near.set_protocol(self._near)
        elif not near.is_closing():
            near.set_protocol(self._near)
            self._near.connection_made(near)

    @property
    def bytes_up(self) -> int:
        return self._near.relayed

    @property
    def bytes_down(self) -> int:
        return self._far.relayed

    def far_protocol(self) -> asyncio.Protocol:
        """For `loop.create_connection` or `Stream.set_protocol`. The last one asked for counts."""
        self._far.abort()
        self._far = _Side(self, "upstream_reset")
        return self._far

    def start(self) -> None:
        if self._started or self._was_cut:
            return
        self._started = True
        near, far = self._near, self._far
        near.other, far.other = far, near
        near.catch_up()
        if self._closed:
            return  # What came early has cut it.
        far.catch_up()
        for side in (near, far):
            if side.ended:
                side.pass_end()
        for side in (near, far):
            if side.transport is None:
                self._side_lost(side)
        if self._idle_timeout is not None and not self._closed:
            self._timer = IdleWatch(self, self._idle_timeout)

    def cut(self, reason: str) -> None:
        """Reset both sides now, dropping what is buffered."""
        if self._closed:
            return
        self._blame(reason)
        self._was_cut = True
        self._near.abort()
        self._far.abort()
        self._close()

    def _blame(self, reason: str) -> None:
        if self.reason == "completed":
            self.reason = reason

    def _side_lost(self, side: "_Side") -> None:
        if not self._started or self._closed:
            return
        other = self._far if side is self._near else self._near
        if isinstance(side.error, ShutdownError):
            self.cut("shutdown")
            return
        if isinstance(side.error, DatagramTooLargeError):
            self.cut("datagram_too_large")
            return
        if side.error is not None or not (side.ended and other.ended):
            self._blame(side.fault)
            other.break_off()
        if other.transport is None:
            self._close()

    def _close(self) -> None:
        self._closed = True
        if self._timer is not None:
            self._timer.cancel()
        self._near.other = self._far.other = None
        if self._on_closed is not None:
            asyncio.get_running_loop().call_soon(self._on_closed, self)
            self._on_closed = None


class _Side(asyncio.Protocol):
    __slots__ = (
        "_completing",
        "_congested",
        "_early",
        "_relay",
        "_resetting",
        "ended",
        "error",
        "fault",
        "other",
        "relayed",
        "transport",
    )

    def __init__(self, relay: Relay, fault: str) -> None:
        self.fault = fault
        self.transport: asyncio.Transport | None = None
        self.other: _Side | None = None
        self.relayed = 0
        self.ended = False
        self.error: Exception | None = None
        self._relay = relay
        self._early = b""
        self._congested = self._completing = False
        self._resetting: asyncio.Task[None] | None = None

    def catch_up(self) -> None:
        """Start to forward, beginning with what arrived while there was nowhere to send it."""
        assert self.other is not None
        if self.transport is not None and not (self.ended or self.other._congested):
            self.transport.resume_reading()
        if self._early:
            early, self._early = self._early, b""
            self.data_received(early)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = transport  # type: ignore[assignment]
        assert self.transport is not None
        if isinstance(transport, Stream):
            transport.pause_reading()
        else:
            # Until the last byte is written, even the death of this process must be a reset.
            sockets.reset_on_close(transport)
        if self._relay._was_cut:
            self.abort()

    def data_received(self, data: bytes) -> None:
        other = self.other
        if other is None:
            self._early += data
            if self.transport is not None:
                self.transport.pause_reading()
        elif other.transport is not None:
            self.relayed += len(data)
            other.transport.write(data)

    def eof_received(self) -> bool:
        transport = self.transport
        if transport is None or self.ended:
            return True
        if not isinstance(transport, Stream) and sockets.ended_by_reset(transport):
            self.error = ConnectionResetError()
            transport.abort()
        else:
            self.ended = True
            self.pass_end()
        return True

    def pause_writing(self) -> None:
        self._congested = True
        if self.other is not None and self.other.transport is not None:
            self.other.transport.pause_reading()

    def resume_writing(self) -> None:
        self._congested = False
        other = self.other
        if other is not None and other.transport is not None and not other.ended:
            other.transport.resume_reading()

    def connection_lost(self, exc: Exception | None) -> None:
        transport, self.transport = self.transport, None
        if transport is None:
            return
        self.error = self.error or exc
        if self._completing and exc is None:
            sockets.reset_on_close(transport, False)  # The kernel has the last byte now.
        unread = exc is not None and not self.ended and not isinstance(transport, Stream)
        if unread and (data := sockets.salvage(transport)):
            self.data_received(data)
        self._relay._side_lost(self)

    def break_off(self) -> None:
        """Deliver what was written, then reset."""
        if isinstance(self.transport, Stream):
            self.transport.break_off()
        elif self.transport is not None and not self.transport.is_closing():
            self.transport.pause_reading()
            self._resetting = asyncio.create_task(
                sockets.reset_when_delivered(self.transport, STALL_SECONDS)
            )

    def abort(self) -> None:
        transport, self.transport, self._early = self.transport, None, b""
        if transport is not None:
            transport.abort()

    def pass_end(self) -> None:
        other = self.other
        if other is None or other.transport is None:
            return
        if other.ended and self.transport is not None:
            other._complete()
            self._complete()
        else:
            other.transport.write_eof()

    def _complete(self) -> None:
        assert self.transport is not None
        if isinstance(self.transport, Stream):
            self.transport.write_eof()
        else:
            self._completing = True
            self.transport.close()


class _CheckedSide(_Side):
    """A class of its own, so that a relay of plain bytes pays nothing for the check."""

    __slots__ = ("_check",)

    def __init__(self, relay: Relay, max_datagram: int) -> None:
        super().__init__(relay, "client_reset")
        self._check = SizeCheck(max_datagram)

    def data_received(self, data: bytes) -> None:
        # What arrives before the start comes through here again.
        if self.other is None or self._check.admits(data):
            super().data_received(data)
        else:
            self._relay.cut("datagram_too_large")
