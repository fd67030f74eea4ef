"""One HTTP/1.1 connection to an upstream, which carries one exchange at a time."""

from time import monotonic
from typing import TYPE_CHECKING

import httptools

from gatepass.logs import get_logger
from gatepass.tunnel import sockets
from gatepass_dataplane.http import heads
from gatepass_dataplane.http.framing import (
    BodyReader,
    Chunked,
    Counted,
    FramingError,
    HeadReader,
    UntilClose,
    chunk,
)
from gatepass_dataplane.http.problems import Headers, ProblemError
from gatepass_dataplane.http.reasons import Reason, internal_error
from gatepass_dataplane.leg import Leg

if TYPE_CHECKING:
    from gatepass_dataplane.http.pool import Pool
    from gatepass_dataplane.http.transfer import Transfer

_MAX_INTERIM_RESPONSES = 16
_WITH_BODY = frozenset({b"POST", b"PUT", b"PATCH"})

log = get_logger()


class Upstream:
    """Its next user may be another caller, so any doubt about where a message ended closes it."""

    def __init__(self, pool: "Pool", leg: Leg) -> None:
        self.leg = leg
        self.opened_at = self.usable_until = monotonic()
        self._pool = pool
        self._transfer: Transfer | None = None
        self._sent: Headers = []
        self._head: HeadReader | None = None
        self._body: BodyReader | None = None
        self._keep_alive = 0.0
        self._interim_responses = 0
        self._is_chunking = self._has_body = self._has_sent_all = self._is_reusable = False
        leg.on_end = self._on_end
        leg.deliver_to(self._receive, self._on_fault)

    def begin(
        self, transfer: "Transfer", start: bytes, headers: Headers, length: int | None
    ) -> bytes:
        """Take up a request, and return its whole head: `start` with the framing."""
        request = transfer.request
        self._transfer = self.leg.feeder = transfer
        self._sent, self._interim_responses = headers, 0
        self._is_chunking, self._has_body = length is None, length != 0
        self._is_reusable = transfer.upgrade is None
        for name, value in headers:
            if name == b"authorization" and heads.binds_connection(value):
                self._is_reusable = False
        if transfer.upgrade:
            framing = b"content-length: 0\r\n" if request.method in _WITH_BODY else b""
            return start + heads.upgrade_lines(transfer.upgrade) + framing + b"\r\n"
        if request.method not in _WITH_BODY:
            if length == 0:
                return start + b"\r\n"
            # A server that expects no body may take it for the next request.
            self._is_reusable = False
            start += heads.CLOSE
        if length is None:
            return start + heads.CHUNKED + b"\r\n"
        return b"%bcontent-length: %d\r\n\r\n" % (start, length)

    def send(self, head: bytes, content: bytes, is_last: bool) -> None:
        self._has_sent_all = is_last
        if data := head + (chunk(content, is_last) if self._is_chunking else content):
            self.leg.write(data)

    def abandon(self) -> None:
        self._transfer = None
        self.leg.abort()
        self._pool.forget(self)

    def close(self) -> None:
        self._transfer = None
        self.leg.close()
        self._pool.forget(self)

    def _receive(self, data: bytes) -> None:
        if (transfer := self._transfer) is None:
            self.abandon()
            return
        response = None
        try:
            while self._body is None:
                head = self._head = self._head or HeadReader(httptools.HttpResponseParser)
                if (following := head.read(data)) is None:
                    return
                self._head, data = None, following
                response = heads.read_response(head)
                self._body = self._body_after(transfer, response)
            content, rest = self._body.read(data)
        except FramingError as error:
            self._fail(Reason.MALFORMED_RESPONSE.problem(f"in the upstream's response, {error}"))
            return
        if rest is not None:
            self._finish(is_clean=not rest)
        transfer.on_response(response, content, rest is not None)

    def _body_after(self, transfer: "Transfer", response: heads.Response) -> BodyReader | None:
        """None after an interim response."""
        status = response.status
        if status == 101:
            if transfer.upgrade and heads.accepts_upgrade(transfer.upgrade, self._sent, response):
                return UntilClose()
            raise FramingError("101 does not answer a request for a WebSocket")
        if status < 200:
            self._interim_responses += 1
            if self._interim_responses > _MAX_INTERIM_RESPONSES:
                raise FramingError("there are too many interim responses")
            if response.length or response.is_chunked:
                raise FramingError("an interim response has a body")
            transfer.on_interim(response)
            return None
        self._keep_alive = response.keep_alive
        if status >= 300 and self._has_body:
            self._is_reusable = False  # It may have answered without reading the body.
        if status in (204, 304) or transfer.request.method == b"HEAD":
            if response.length or response.is_chunked or (status not in (204, 304)):
                self._is_reusable = False  # Some servers send the body all the same.
            return Counted(0)
        if response.is_chunked:
            return Chunked()
        return UntilClose() if response.length is None else Counted(response.length)

    def _finish(self, *, is_clean: bool) -> None:
        leg = self.leg
        self._transfer = self._body = leg.feeder = None
        self._sent = []
        if (
            is_clean
            and self._is_reusable
            and self._has_sent_all
            and leg.transport is not None
            and not leg.transport.get_write_buffer_size()
        ):
            leg.release("congestion")
            self._pool.take_back(self, self._keep_alive)
        elif self._has_sent_all:
            self.close()
        else:
            self.abandon()

    def _on_end(self) -> None:
        leg, transfer = self.leg, self._transfer
        if transfer is None:
            self.close()
        elif (
            isinstance(self._body, UntilClose)
            and leg.error is None
            and not (leg.transport and sockets.ended_by_reset(leg.transport))
        ):
            self.close()
            transfer.on_response(None, b"", True)
        else:
            why = "the upstream closed the connection before its response was complete"
            self._fail(Reason.UPSTREAM_RESET.problem(why))

    def _on_fault(self, error: Exception) -> None:
        log.error("a connection to an upstream failed", exc_info=error)
        self._fail(internal_error())

    def _fail(self, problem: ProblemError) -> None:
        transfer = self._transfer
        self.abandon()
        if transfer is not None:
            transfer.cut(problem)
