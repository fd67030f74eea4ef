"""One client's connection, on a tunnel or a socket, from its first byte to its end."""

import asyncio
import ssl
from collections.abc import Callable
from time import monotonic

from gatepass.logs import get_logger
from gatepass.tunnel.errors import ShutdownError
from gatepass.tunnel.frames import PREFACE
from gatepass.tunnel.stream import LINGER_SECONDS, STALL_SECONDS
from gatepass_dataplane.contexts import TLS_RECORD
from gatepass_dataplane.http import http1, sweep
from gatepass_dataplane.http.exchanges import Handler
from gatepass_dataplane.http.http1 import Http1
from gatepass_dataplane.http.http2 import Http2
from gatepass_dataplane.http.problems import Kind, ProblemError
from gatepass_dataplane.http.reasons import Reason
from gatepass_dataplane.leg import Leg

_COMPLETED = "completed"
_HANDSHAKE_FAILURE_ALERT = b"\x15\x03\x03\x00\x02\x02\x28"

log = get_logger()


class ClientConnection:
    """`idle_timeout` applies between requests. During one, its `Limits` do."""

    def __init__(
        self,
        handler: Handler,
        *,
        tls: ssl.SSLContext | None,
        needs_tls: bool,
        idle_timeout: float,
        on_closed: Callable[["ClientConnection"], None],
    ) -> None:
        self.protocol = Leg()
        self.handler = handler
        self.reason = _COMPLETED
        self._tls, self._needs_tls = tls, needs_tls
        self._idle_timeout = idle_timeout
        self._on_closed = on_closed
        self._opening: asyncio.Task[None] | None = None
        self._speaker: Http1 | Http2 | None = None
        self._parting: _Parting | None = None
        self._is_draining = self._is_stopping = self._is_closed = False

    @property
    def bytes_up(self) -> int:
        return self.protocol.received

    @property
    def bytes_down(self) -> int:
        return self.protocol.sent

    @property
    def is_tls(self) -> bool:
        return self.protocol.tls is not None

    @property
    def is_busy(self) -> bool:
        """With a request in flight. Half a head or an unread refusal does not count."""
        return self._speaker is not None and self._speaker.has_exchange

    def start(self) -> None:
        if not self._is_closed:
            self._opening = asyncio.create_task(self._open())
            sweep.watch(self)

    def cut(self, reason: str) -> None:
        """End now. A request that has no response yet may still be answered, from `on_end`."""
        if self._is_stopping:
            return
        self._is_stopping, self.reason, leg = True, reason, self.protocol
        if self._speaker is not None:
            why = f"Gatepass closed the connection: {reason}"
            self._speaker.stop(ProblemError(Kind.SIDECAR_UNAVAILABLE, reason, why))
        if self._speaker and leg.transport and not leg.transport.get_write_buffer_size():
            leg.close()
        self._end()

    def drain(self) -> None:
        """Finish what is in flight, then close."""
        self._is_draining = True
        if self._is_stopping or self._parting:
            return
        if self._speaker is not None:
            self._speaker.drain()
        elif self._opening is None:
            self._end()
        elif not self.bytes_up:
            self.close(is_quiet=True)

    # The rest is for the engine.

    def note_malformed(self, problem: ProblemError) -> str | None:
        try:
            return self.handler.note_malformed(problem)
        except Exception:
            log.exception("a malformed request could not be noted")
            return None

    def close(self, *, is_quiet: bool = False) -> None:
        """End once the client has what was written. `is_quiet`: it is known not to be sending."""
        if not (self._is_stopping or self._parting):
            self._parting = _Parting(self.protocol, is_quiet=is_quiet)
            self.protocol.on_end = self._part
            self._part()

    def break_off(self) -> None:
        """End in a way that no client takes for the end of a response."""
        if self._is_stopping:
            self.protocol.abort()
        else:
            self.protocol.break_off()
            self.lose("response_broken")

    def lose(self, reason: str) -> None:
        if not self._is_stopping:
            self.reason = reason
            self._end()

    def on_fault(self, error: Exception) -> None:
        log.error("an HTTP connection failed", exc_info=error)
        self.cut(Reason.INTERNAL_ERROR.value)

    def check(self, now: float) -> bool:
        speaker = self._speaker
        if self._is_closed:
            return False
        if self._parting is not None:
            self._part()
        elif speaker is not None:
            speaker.check(now)
            if now - speaker.used_at > self._idle_timeout and not speaker.is_working:
                self.reason = Reason.IDLE_TIMEOUT.value
                speaker.retire()
        return True

    async def _open(self) -> None:
        leg = self.protocol
        try:
            async with asyncio.timeout(self._idle_timeout):
                first = await leg.peek(1)
            async with asyncio.timeout(http1.HEAD_SECONDS):
                is_http2 = await (self._secure() if first == TLS_RECORD else self._sniff())
            self._serve(Http2(self) if is_http2 else Http1(self))
        except ProblemError as problem:
            leg.deliver_to(lambda _: None, self.on_fault)
            if problem.reason == Reason.TLS_REQUIRED:
                Http1(self).refuse(problem)
            else:
                self.reason = problem.reason
                self.note_malformed(problem)
                self.close()
        except TimeoutError:
            self.reason = Reason.IDLE_TIMEOUT.value
            self.close(is_quiet=True)
        except OSError:
            self._on_client_end()
        except Exception as error:
            self.on_fault(error)

    async def _secure(self) -> bool:
        leg = self.protocol
        if self._tls is None:
            leg.write(_HANDSHAKE_FAILURE_ALERT)
            raise Reason.TLS_NOT_OFFERED.problem("TLS is not served here; use http://")
        try:
            await leg.start_tls(self._tls)
        except ssl.SSLError as error:
            raise Reason.TLS_FAILED.problem(f"TLS with the client failed: {error.reason}") from None
        return leg.tls is not None and leg.tls.selected_alpn_protocol() == "h2"

    async def _sniff(self) -> bool:
        if self._needs_tls:
            raise Reason.TLS_REQUIRED.problem("only TLS is served here; use https://")
        return await self.protocol.peek(4) == PREFACE[:4]

    def _serve(self, speaker: Http1 | Http2) -> None:
        leg, self._speaker = self.protocol, speaker
        leg.on_end = self._on_client_end
        if leg.error is None:
            leg.deliver_to(speaker.receive, self.on_fault)
        if leg.has_ended:
            leg.on_end()
        if self._is_draining:
            self.drain()

    def _on_client_end(self) -> None:
        leg = self.protocol
        if isinstance(leg.error, ShutdownError):
            self.cut("shutdown")
        elif leg.error or leg.transport is None:
            is_early = self._speaker is not None and self._speaker.is_busy
            self.lose("client_reset" if leg.error or is_early else self.reason)
        elif self._speaker is not None:
            self._speaker.on_eof()
        else:
            self.close()

    def _part(self) -> None:
        if self._parting is not None and self._parting.is_over(monotonic()):
            self._end()

    def _end(self) -> None:
        if self._is_closed:
            return
        self._is_stopping = self._is_closed = True
        self.protocol.abort()
        if self._opening is not None and self._opening is not asyncio.current_task():
            self._opening.cancel()
        speaker, self._speaker = self._speaker, None
        if speaker is not None:
            speaker.stop(None)
        asyncio.get_running_loop().call_soon(self._on_closed, self)


class _Parting:
    """Closing on a client that still sends resets it, which may destroy its last response."""

    def __init__(self, leg: Leg, *, is_quiet: bool) -> None:
        self._leg, self._is_quiet = leg, is_quiet
        self._unsent, self._received = -1, leg.received
        self._sent_at = self._heard_at = monotonic()
        leg.end_tls()
        leg.write_eof()

    def is_over(self, now: float) -> bool:
        """If it is over and the leg is still open, the client has stopped reading."""
        leg = self._leg
        if leg.transport is None:
            return True
        if (unsent := leg.transport.get_write_buffer_size()) != self._unsent:
            self._unsent, self._sent_at = unsent, now
        if leg.received != self._received:
            self._received, self._heard_at = leg.received, now
        is_overdue = now - self._sent_at > STALL_SECONDS
        is_silent = now - max(self._heard_at, self._sent_at) > LINGER_SECONDS
        if not unsent and (self._is_quiet or leg.has_ended or is_silent or is_overdue):
            leg.close()
        return is_overdue or leg.transport is None
