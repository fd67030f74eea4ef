"""A client that speaks HTTP/1.1 or HTTP/1.0. Its requests are served one at a time, in order."""

import asyncio
from time import monotonic
from typing import TYPE_CHECKING

import httptools

from gatepass_dataplane.http import heads
from gatepass_dataplane.http.framing import (
    BodyReader,
    Chunked,
    Counted,
    FramingError,
    HeadReader,
    HeadTooLargeError,
    UntilClose,
    chunk,
)
from gatepass_dataplane.http.problems import Headers, ProblemError
from gatepass_dataplane.http.reasons import Reason, caller_left
from gatepass_dataplane.http.transfer import Transfer

if TYPE_CHECKING:
    from gatepass_dataplane.http.server import ClientConnection

HEAD_SECONDS = 30.0

_READ_AHEAD_BYTES = 64 * 1024


class Http1:
    def __init__(self, connection: "ClientConnection") -> None:
        self.leg = connection.protocol
        self.used_at = monotonic()
        self._connection = connection
        self._transfer: Transfer | None = None
        self._head: HeadReader | None = None
        self._head_began_at = 0.0
        self._body: BodyReader | None = None
        """Set until the request has ended."""
        self._ahead = b""
        self._turn: asyncio.Task[None] | None = None
        """Set while the next request must wait, although the last is over."""
        self._is_old = self._is_chunking = self._is_last = self._is_deaf = False

    @property
    def has_exchange(self) -> bool:
        return self._transfer is not None

    @property
    def is_busy(self) -> bool:
        return not (self._transfer is None and self._head is None and self._turn is None)

    @property
    def is_working(self) -> bool:
        """Whether some other deadline applies than the connection's."""
        return self._transfer is not None or self._head is not None

    def receive(self, data: bytes) -> None:
        if self._is_deaf:
            return
        if self._transfer is None and self._turn is None:
            self._read_head(data)
        elif self._transfer is not None and self._body is not None:
            try:
                self._read_body(self._transfer, self._body, data)
            except FramingError as error:
                self._is_deaf = True
                self._transfer.cut(Reason.MALFORMED_REQUEST.problem(str(error)))
        else:
            self._keep(data)

    def on_eof(self) -> None:
        if self._turn is not None or self._is_deaf:
            return
        if self._transfer is None:
            self._close()
        elif self._body is None or self._transfer.status == 101:
            self._transfer.on_half_close()
        else:
            self._connection.lose("client_reset")

    def drain(self) -> None:
        self._is_last = True
        if not self.is_busy:
            self._close(is_quiet=True)

    def retire(self) -> None:
        self._close(is_quiet=self._turn is None)

    def stop(self, problem: ProblemError | None) -> None:
        """With a `problem`, the handler may still answer. Without one, the client has gone."""
        self._is_last = self._is_deaf = True
        if self._turn is not None:
            self._turn.cancel()
        if problem and self._transfer:
            self._transfer.cut(problem)
        if self._transfer:
            self._transfer.abandon(caller_left())
        self._transfer = self._head = self._turn = None

    def check(self, now: float) -> None:
        if self._transfer is not None:
            self._transfer.check(now)
        elif self._head is not None and now - self._head_began_at > HEAD_SECONDS:
            why = f"the head did not arrive within {HEAD_SECONDS:g} s"
            self.refuse(Reason.REQUEST_TIMEOUT.problem(why))

    def refuse(self, problem: ProblemError) -> None:
        """Answer what never became a request."""
        self._is_last, self._transfer, self._head = True, None, None
        self._connection.reason = problem.reason
        status, headers, body = problem.as_response(self._connection.note_malformed(problem))
        self.respond(status, headers, len(body), body, True)

    # What a transfer asks of its client.

    def inform(self, status: int, headers: Headers) -> None:
        if not self._is_old:
            self.leg.write(heads.status_line(status) + heads.lines(headers) + b"\r\n")

    def respond(
        self, status: int, headers: Headers, length: int | None, content: bytes, is_last: bool
    ) -> None:
        self._is_chunking = False
        if length is not None and status != 204:
            framing = b"content-length: %d\r\n" % length
        elif status in (204, 304) or (self._transfer and self._transfer.request.method == b"HEAD"):
            framing = b""
        elif self._is_old:
            framing, self._is_last = b"", True
        else:
            framing, content, self._is_chunking = heads.CHUNKED, chunk(content, is_last), True
        # The rest of an unfinished request may never come, so nothing can be read after it.
        if self._is_last or self._body is not None:
            self._is_last = True
            framing += heads.CLOSE
        elif self._is_old:
            framing += b"connection: keep-alive\r\n"
        parts = heads.status_line(status), heads.lines(headers), framing, b"\r\n", content
        self.leg.write(b"".join(parts))
        if is_last:
            self._finish()

    def send(self, content: bytes, is_last: bool) -> None:
        if data := chunk(content, is_last) if self._is_chunking else content:
            self.leg.write(data)
        if is_last:
            self._finish()

    def break_off(self) -> None:
        self._transfer = None
        self._connection.break_off()

    def switch(self, protocol: bytes, headers: Headers) -> None:
        if self._ahead:
            self._is_last = True
            raise Reason.MALFORMED_REQUEST.problem("data came before the WebSocket was accepted")
        if self.leg.has_ended:
            raise caller_left()
        self._body, self._is_last, self._is_chunking = UntilClose(), True, False
        upgrade = heads.upgrade_lines(protocol)
        self.leg.write(heads.status_line(101) + heads.lines(headers) + upgrade + b"\r\n")

    def _read_head(self, data: bytes) -> None:
        if (head := self._head) is None:
            if not (data := data.lstrip(b"\r\n")):
                return
            head = HeadReader(httptools.HttpRequestParser)
        try:
            if (rest := head.read(data)) is None:
                if self._head is None:
                    self._head, self._head_began_at = head, monotonic()
                return
            request, self._is_old, is_kept_alive = heads.read_request(head)
            self._head = None
            self._is_last |= not is_kept_alive
            self._transfer = transfer = Transfer(self, request)
            if request.length == 0:
                transfer.upload.is_complete = True
                if rest:
                    self._keep(rest)
            else:
                transfer.expects_continue = heads.expects_continue(head.fields)
                self._body = Chunked() if request.length is None else Counted(request.length)
                self._read_body(transfer, self._body, rest)
        except HeadTooLargeError as error:
            self.refuse(Reason.HEAD_TOO_LARGE.problem(str(error)))
        except FramingError as error:
            self.refuse(Reason.MALFORMED_REQUEST.problem(str(error)))
        else:
            transfer.hand_to(self._connection.handler)

    def _read_body(self, transfer: Transfer, body: BodyReader, data: bytes) -> None:
        content, rest = body.read(data)
        if rest is not None:
            self._body = None
            self._keep(rest)
        transfer.on_body(content, rest is not None)

    def _keep(self, data: bytes) -> None:
        self._ahead += data
        if len(self._ahead) > _READ_AHEAD_BYTES:
            self.leg.hold("ahead")

    def _finish(self) -> None:
        transfer, self._transfer, self.used_at = self._transfer, None, monotonic()
        leg = self.leg
        # What follows a refused upgrade was not meant as HTTP.
        if self._is_last or (self._ahead and transfer and transfer.request.asks_to_switch):
            self._close()
            return
        if transfer and transfer.bytes_up:
            leg.release("upload")
        if self._ahead or leg.has_ended or not leg.writable.is_set():
            self._turn = asyncio.create_task(self._take_turn())

    async def _take_turn(self) -> None:
        """A client that does not read its responses is served no more of them."""
        await self.leg.writable.wait()
        data, self._ahead, self._turn = self._ahead, b"", None
        self.leg.release("ahead")
        try:
            self.receive(data)
            if self.leg.has_ended or (self._is_last and not self.is_busy):
                self.on_eof()
        except Exception as error:
            self._connection.on_fault(error)

    def _close(self, *, is_quiet: bool = False) -> None:
        self._is_deaf, self._head, self._ahead = True, None, b""
        self.leg.release("ahead")
        self.leg.release("upload")
        self._connection.close(is_quiet=is_quiet)
