"""A client that speaks HTTP/2, on the same session as tunnels use."""

import asyncio
from time import monotonic
from typing import TYPE_CHECKING

from h2.errors import ErrorCodes

from gatepass.tunnel.errors import MalformedError, ProtocolError
from gatepass.tunnel.headers import Fields, read_request
from gatepass.tunnel.session import Session
from gatepass.tunnel.stream import Stream
from gatepass_dataplane.http import heads
from gatepass_dataplane.http.framing import FramingError
from gatepass_dataplane.http.problems import Headers, ProblemError
from gatepass_dataplane.http.reasons import Reason, caller_left
from gatepass_dataplane.http.transfer import Transfer
from gatepass_dataplane.leg import Leg

if TYPE_CHECKING:
    from gatepass_dataplane.http.server import ClientConnection

MAX_STREAMS = 128

# Each of these may have cost a decision, a record and a dial, which a tunnel's frame does not.
_WASTE_PER_REQUEST = 20


class Http2:
    def __init__(self, connection: "ClientConnection") -> None:
        self.used_at = monotonic()
        self._connection = connection
        self._leg = connection.protocol
        self._responders: dict[Stream, _Responder] = {}
        self._unanswered = 0
        self._is_draining = False
        loop = asyncio.get_running_loop()
        self._session = Session(self, loop, is_client=False, max_streams=MAX_STREAMS)
        self._leg.feeder = self

    @property
    def has_exchange(self) -> bool:
        return any(each.transfer for each in self._responders.values())

    @property
    def is_busy(self) -> bool:
        return bool(self._responders)

    is_working = is_busy

    def receive(self, data: bytes) -> None:
        self._session.receive(data)

    def on_eof(self) -> None:
        """HTTP/2 needs both directions, so the client has gone."""
        if self.has_exchange:
            self._connection.lose("client_reset")
        else:
            self._session.end()

    def drain(self) -> None:
        """Clients built on `h2` drop their responses at a GOAWAY, so it is sent only if needed."""
        self._is_draining = True
        if not self._responders:
            self._session.end()

    def retire(self) -> None:
        self._session.end()

    def stop(self, problem: ProblemError | None) -> None:
        """With a `problem`, handlers may still answer. Without one, the client has gone."""
        for responder in list(self._responders.values()):
            if problem and responder.transfer:
                responder.transfer.cut(problem)
            responder.abandon()
        if problem:
            self._session.end()
        else:
            self._session.connection_lost("the connection was closed")

    def check(self, now: float) -> None:
        for responder in list(self._responders.values()):
            if responder.transfer:
                responder.transfer.check(now)

    def hold(self, reason: str) -> None:
        self._session.outbox.paused = True

    def release(self, reason: str) -> None:
        self._session.outbox.resume()

    # What the session reports.

    def write(self, data: bytes) -> None:
        self._leg.write(data)

    def established(self) -> None:
        pass

    def head_received(self, stream: Stream, fields: Fields) -> None:
        if self._is_draining:
            self._session.go_away()
        wasted, self._unanswered = self._unanswered, 0
        self._session.charge_waste(wasted * _WASTE_PER_REQUEST)
        if len(self._responders) >= MAX_STREAMS and self._is_full():
            stream.abort(ErrorCodes.REFUSED_STREAM)
            self._session.charge_waste()
            return
        responder = self._responders[stream] = _Responder(self._session, stream)
        encoded = [(name.encode("latin-1"), value.encode("latin-1")) for name, value in fields]
        try:
            read_request(fields)
            pseudo = {name: value for name, value in encoded if name.startswith(b":")}
            request, parted = heads.read_http2_request(
                pseudo, encoded[len(pseudo) :], has_ended=stream.received_end
            )
        except (MalformedError, FramingError) as error:
            problem = Reason.MALFORMED_REQUEST.problem(str(error))
            status, headers, body = problem.as_response(self._connection.note_malformed(problem))
            content = b"" if (":method", "HEAD") in fields else body
            responder.respond(status, headers, len(body), content, True)
            self._session.charge_waste(_WASTE_PER_REQUEST)
            return
        transfer = Transfer(responder, request)
        transfer.expects_continue = heads.expects_continue(parted)
        responder.carry(transfer, self._connection)

    def stream_finished(self, stream: Stream) -> None:
        if self._responders.pop(stream, None):
            self.used_at = monotonic()
            self._unanswered += not stream.answered
            if self._is_draining:
                self.drain()

    def session_ended(self, error: ProtocolError | None) -> None:
        if error is not None:
            problem = Reason.MALFORMED_REQUEST.problem(str(error))
            self._connection.reason = problem.reason
            self._connection.note_malformed(problem)
        self._connection.close()

    def _is_full(self) -> bool:
        """Streams that have just closed are forgotten only at the end of this round of events."""
        return len(self._session.streams) > MAX_STREAMS or len(self._responders) >= 2 * MAX_STREAMS


class _Responder:
    """One stream, as the client of a transfer."""

    def __init__(self, session: Session, stream: Stream) -> None:
        self.leg = Leg()
        self.transfer: Transfer | None = None
        self._session, self._stream = session, stream
        self._received = 0
        self._withheld = b""
        stream.set_protocol(self.leg)

    def carry(self, transfer: Transfer, connection: "ClientConnection") -> None:
        self.transfer = transfer
        transfer.upload.is_complete = self._stream.received_end
        self.leg.on_end = self._on_end
        self.leg.deliver_to(self._receive, connection.on_fault)
        transfer.hand_to(connection.handler)

    def abandon(self) -> None:
        transfer, self.transfer = self.transfer, None
        if transfer:
            self.leg.abort()
            transfer.abandon(caller_left())

    def inform(self, status: int, headers: Headers) -> None:
        self._session.inform(self._stream, status, headers)

    def respond(
        self, status: int, headers: Headers, length: int | None, content: bytes, is_last: bool
    ) -> None:
        if length is not None and status != 204:
            headers = [*headers, (b"content-length", b"%d" % length)]
        self._session.reply(self._stream, status, headers, is_whole=is_last and not content)
        self.send(content, is_last)

    def send(self, content: bytes, is_last: bool) -> None:
        if content:
            self.leg.write(content)
        if is_last:
            self.transfer = None
            self.leg.close()

    def break_off(self) -> None:
        self.transfer = None
        self._stream.break_off(ErrorCodes.INTERNAL_ERROR)
        self.leg.break_off()

    def switch(self, protocol: bytes, headers: Headers) -> None:
        raise AssertionError("no request in HTTP/2 is for a WebSocket")

    def _receive(self, data: bytes) -> None:
        if (transfer := self.transfer) is None:
            return
        self._received += len(data)
        length = transfer.request.length
        if length is None or self._received < length:
            transfer.on_body(data, False)
        elif self._received == length:
            # More may follow, and then the upstream must not have had what looks like all.
            self._withheld = data
        else:
            transfer.cut(Reason.MALFORMED_REQUEST.problem("the body exceeds its Content-Length"))

    def _on_end(self) -> None:
        transfer = self.transfer
        if self.leg.transport is None:
            self.abandon()
        elif transfer is None or transfer.upload.is_complete:
            return
        elif transfer.request.length in (None, self._received):
            transfer.on_body(self._withheld, True)
        else:
            why = "the body is shorter than its Content-Length"
            transfer.cut(Reason.MALFORMED_REQUEST.problem(why))
