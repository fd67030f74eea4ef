"""One request and its response, between a client of either version and an upstream."""

from collections.abc import Callable
from time import monotonic

from gatepass.logs import get_logger
from gatepass_dataplane.http import heads, uploads
from gatepass_dataplane.http.exchanges import Client, Handler, Limits, Request, Rewriter, Source
from gatepass_dataplane.http.pool import Pool
from gatepass_dataplane.http.problems import Headers, ProblemError
from gatepass_dataplane.http.reasons import Reason, caller_left, internal_error
from gatepass_dataplane.http.upstream import Upstream
from gatepass_dataplane.http.websocket import WebSocketCaps

HANDLER_SECONDS = 180.0
"""For a handler to answer or forward."""
SUSPECT_SECONDS = 1.0

_READ_AHEAD_BYTES = 64 * 1024

log = get_logger()


class Transfer:
    """The `Exchange` that handlers see. Class attributes are the starting values."""

    status: int | None = None
    bytes_up = bytes_down = 0
    expects_continue = False
    rewriter: Rewriter | None = None
    _source: Source | None = None
    upgrade: bytes | None = None
    """The protocol that the upstream is asked to switch to."""
    _problem: ProblemError | None = None
    _limits: Limits | None = None
    _request_cap = _response_cap = 0
    _on_end: Callable[[ProblemError | None], None] | None = None
    _pool: Pool | None = None
    _upstream: Upstream | None = None
    _caps: WebSocketCaps | None = None
    _start = b""
    _headers: Headers
    _is_over = _is_congested = _has_sent_all = _is_suspect = False

    def __init__(self, client: Client, request: Request) -> None:
        self.request = request
        self.upload = uploads.Upload()
        self._client = client
        self._moved_at = monotonic()

    def answer(self, status: int, headers: Headers, body: bytes) -> None:
        if (on_end := self._on_end) is not None:
            # `on_end` is told last, or its own answer would take the place of this one.
            self._on_end = None
            self.cut(problem := Reason.SUPERSEDED.problem("the gateway answered instead"))
            self.answer(status, headers, body)
            self._on_end = on_end
            self._report(problem)
        if self._is_over:
            return
        try:
            heads.checked_lines(headers)
        except ValueError:
            log.exception("a handler's answer cannot be written")
            status, headers, body = internal_error().as_response(None)
        self._is_over, self.status = True, status
        self.upload.drop()
        content = b"" if self.request.method == b"HEAD" or status in (204, 304) else body
        self.bytes_down = len(content)
        self._client.respond(status, headers, None if status == 304 else len(body), content, True)

    async def read_body(self, limits: Limits) -> bytes:
        if self._pool is not None and not self.upload.is_kept:
            raise RuntimeError("the body is being forwarded")
        try:
            most = uploads.MAX_WHOLE_BYTES
            self._admit(limits, min(limits.request_bytes or most, most))
            self.upload.keep()
            self._invite()
            body = await self.upload.whole()
        except ProblemError as problem:
            self.cut(problem)
            raise
        if self._problem or self._is_over:
            raise self._problem or caller_left()
        self._moved_at = monotonic()
        return body

    def forward(
        self,
        pool: Pool,
        target: bytes,
        headers: Headers,
        limits: Limits,
        on_end: Callable[[ProblemError | None], None],
    ) -> None:
        if self._pool is not None:
            raise RuntimeError("a request is forwarded once")
        self._pool, self._headers, self._on_end, self._source = pool, headers, on_end, None
        if self.request.is_websocket:
            self.upgrade = heads.WEBSOCKET
        elif self.request.offers_spdy and limits.allows_spdy:
            self.upgrade = heads.SPDY
        try:
            self._admit(limits, limits.request_bytes)
            if not heads.TARGET.fullmatch(target):
                raise ValueError("the target is not a path in ASCII")
            parts = self.request.method, target, pool.authority, heads.checked_lines(headers)
        except ProblemError as problem:
            self.cut(problem)
        except ValueError:
            log.exception("a handler's request cannot be written")
            self.cut(internal_error())
        else:
            self._start = b"%b %b HTTP/1.1\r\nhost: %b\r\n%b" % parts
            # In HTTP/2 a declared length of 0 may yet prove false.
            if self.upload.is_complete or self.request.length != 0:
                pool.serve(self)

    def attend(
        self, source: Source, limits: Limits, on_end: Callable[[ProblemError | None], None]
    ) -> None:
        self._source = self._client.leg.feeder = source
        self._on_end, self._has_sent_all = on_end, True
        self._is_suspect |= self._client.leg.has_ended
        try:
            self._admit(limits, 0)
        except ProblemError as problem:
            self.cut(problem)

    def cut(self, problem: ProblemError) -> None:
        """If nothing is being forwarded yet, `forward` and `read_body` will report it."""
        if self._problem is None:
            self._problem, self._moved_at = problem, monotonic()
        self.upload.drop()
        if (upstream := self._upstream or self._source) is not None:
            self._detach()
            upstream.abandon()
        elif self._pool is not None:
            self._pool.withdraw(self)
        if self.status is not None and not self._is_over:
            self._is_over = True
            if self._caps and (farewell := self._caps.farewell(self._problem)) is not None:
                self._client.send(farewell, True)
            else:
                self._client.break_off()
        self._report(self._problem)

    # What the client's side reports.

    def hand_to(self, handler: Handler) -> None:
        try:
            handler.handle(self)
        except Exception:
            log.exception("a request's handler failed")
            self._give_up()

    def on_body(self, content: bytes, is_last: bool) -> None:
        if self._problem or self._is_over:
            return
        if (caps := self._caps) is not None:
            content = caps.from_client(content)
        self.bytes_up += len(content)
        try:
            if 0 < self._request_cap < self.bytes_up:
                raise uploads.too_large(self._request_cap)
            self.upload.add(content, is_last)
        except ProblemError as problem:
            self.cut(problem)
            return
        if self._limits is not None:
            self._moved_at = monotonic()
        if self._upstream is not None:
            self._send(self._upstream)
        elif self._pool is not None and is_last and self.request.length == 0:
            self._pool.serve(self)
        if len(self.upload.held) > _READ_AHEAD_BYTES and not self.upload.is_kept:
            self._client.leg.hold("upload")
        if caps is not None and caps.problem:
            self.cut(caps.problem)

    def on_half_close(self) -> None:
        """A client that has gone looks the same, until it is written to.

        One that waits for its response hangs up straight after its request.
        """
        if self.status == 101 and self._upstream is not None:
            self._upstream.send(b"", self.upload.take()[0], True)
            self._upstream.leg.write_eof()
        now = monotonic()
        if self.status is not None or self._source or now - self._moved_at > SUSPECT_SECONDS:
            self._is_suspect = True

    def abandon(self, problem: ProblemError) -> None:
        """Nothing more can be written to the client."""
        self._is_over = True
        self.cut(problem)

    def check(self, now: float) -> None:
        quiet, limits, upstream = now - self._moved_at, self._limits, self._upstream or self._source
        if self._is_over:
            return
        if limits is None or self._problem or (upstream is None and self.upload.is_complete):
            if quiet > HANDLER_SECONDS:
                log.error("a request's handler neither answered nor forwarded it")
                self._give_up()
        elif self._is_suspect and quiet > SUSPECT_SECONDS and self._client.leg.writable.is_set():
            self.cut(caller_left())
        elif self.status is None and self._has_sent_all:
            if quiet > limits.first_byte:
                why = f"the upstream did not respond within {limits.first_byte:g} s"
                self.cut(Reason.FIRST_BYTE_TIMEOUT.problem(why))
        elif quiet > (idle := limits.websocket_idle if self.status == 101 else limits.idle):
            if self.status is not None or self._is_congested:
                self.cut(Reason.IDLE_TIMEOUT.problem(f"nothing moved for {idle:g} s"))
            elif upstream is not None or self._pool is None or self.request.length == 0:
                self.cut(Reason.REQUEST_TIMEOUT.problem(f"the body stalled for {idle:g} s"))

    # What the upstream's side reports.

    def attach(self, upstream: Upstream) -> None:
        self._upstream, self._moved_at, upload = upstream, monotonic(), self.upload
        self._client.leg.feeder = upstream.leg
        length = len(upload.held) if upload.is_complete else self.request.length
        head = upstream.begin(self, self._start, self._headers, length)
        content, self._has_sent_all = upload.take()
        upstream.send(head, content, self._has_sent_all)
        if not self._has_sent_all:
            self._invite()
            self._send(upstream)
        elif content:
            self._client.leg.release("upload")

    def hold(self, reason: str) -> None:
        self._is_congested = True

    def release(self, reason: str) -> None:
        self._is_congested, self._moved_at = False, monotonic()
        if self._upstream is not None:
            self._send(self._upstream)

    def on_interim(self, response: heads.Response) -> None:
        if response.status != 100:
            self._client.inform(response.status, response.headers)

    def on_response(self, head: heads.Response | None, content: bytes, is_last: bool) -> None:
        if self._is_over:
            return
        self._moved_at = monotonic()
        if is_last:
            self._detach()
        if self.rewriter is None:
            self._relay(head, content, is_last)
            return
        try:
            rewritten = self.rewriter(head, content, is_last)
        except ProblemError as problem:
            self.cut(problem)
        else:
            if rewritten is not None:
                self._relay(*rewritten, is_last)

    def _relay(self, head: heads.Response | None, content: bytes, is_last: bool) -> None:
        if self._caps is not None:
            self._pass_down(None, self._caps.from_upstream(content), is_last)
            if self._caps.problem:
                self.cut(self._caps.problem)
        elif head is None or self.upgrade is None:
            self._pass_down(head, content, is_last)
        elif head.status == 101:
            self._switch(self.upgrade, head, content)
        elif self._limits and self._limits.needs_upgrade:
            why = f"the upstream answered {head.status}, and opened no WebSocket"
            self.cut(Reason.UPGRADE_DECLINED.problem(why, upstream_status=head.status))
        else:
            self._pass_down(head, content, is_last)

    def _pass_down(self, head: heads.Response | None, content: bytes, is_last: bool) -> None:
        size = self.bytes_down + len(content)
        if cap := self._response_cap:
            declared = head.length or 0 if head is not None and not is_last else 0
            if size > cap or declared > cap:
                why = f"the response's body may take {cap} bytes at most"
                self.cut(Reason.RESPONSE_TOO_LARGE.problem(why))
                return
        self.bytes_down, self._is_over = size, is_last
        if head is None:
            self._client.send(content, is_last)
        else:
            self.status = head.status
            self._client.respond(head.status, head.headers, head.length, content, is_last)
        if is_last:
            if self.bytes_up:
                self.upload.drop()
            self._report(None)

    def _switch(self, protocol: bytes, head: heads.Response, content: bytes) -> None:
        self._request_cap = self._response_cap = 0
        self.upload, self._has_sent_all = uploads.Upload(), False
        try:
            self._client.switch(protocol, head.headers)
        except ProblemError as problem:
            self.cut(problem)
            return
        self.status, limits = 101, self._limits
        if (
            protocol == heads.WEBSOCKET
            and limits
            and (limits.websocket_bytes or limits.message_bytes)
        ):
            self._caps = WebSocketCaps(limits.websocket_bytes, limits.message_bytes)
        self.on_response(None, content, False)

    def _admit(self, limits: Limits, cap: int) -> None:
        if self._problem or self._is_over:
            raise self._problem or caller_left()
        if cap and (self.request.length or self.bytes_up) > cap:
            raise uploads.too_large(cap)
        self._limits, self._request_cap, self._response_cap = limits, cap, limits.response_bytes
        self._moved_at = monotonic()

    def _invite(self) -> None:
        if self.expects_continue and not self.upload.is_complete:
            self.expects_continue = False
            self._client.inform(100, [])
        self._client.leg.release("upload")

    def _send(self, upstream: Upstream) -> None:
        upload = self.upload
        while not (self._is_congested or self._has_sent_all):
            content, self._has_sent_all = upload.take()
            upstream.send(b"", content, self._has_sent_all)
            if not upload.unsent:
                self._client.leg.release("upload")
                break

    def _detach(self) -> None:
        self._upstream = self._source = self._client.leg.feeder = None

    def _give_up(self) -> None:
        self.cut(problem := internal_error())
        self.answer(*problem.as_response(None))

    def _report(self, problem: ProblemError | None) -> None:
        on_end, self._on_end = self._on_end, None
        if on_end is not None:
            try:
                on_end(problem)
            except Exception:
                log.exception("a request's handler failed")
                self._give_up()
