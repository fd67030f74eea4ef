"""What the engine shows of a request, whichever version of HTTP brought it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

from gatepass_dataplane.http.problems import Headers, ProblemError
from gatepass_dataplane.leg import Leg

if TYPE_CHECKING:
    from gatepass_dataplane.http.heads import Response
    from gatepass_dataplane.http.pool import Pool


@dataclass(slots=True)
class Request:
    method: bytes
    authority: bytes
    """As the client sent it. A request that names two different ones never gets this far."""
    target: bytes
    """The path and query, as sent."""
    headers: Headers
    """Without Host, Content-Length, the hop-by-hop headers, and those that Connection names."""
    length: int | None
    """Of the body: 0 if there is none, and None if it is not declared."""
    is_websocket: bool = False
    offers_spdy: bool = False
    """It is served as if it did not, unless its limits have `allows_spdy`."""

    @property
    def asks_to_switch(self) -> bool:
        return self.is_websocket or self.offers_spdy


class Limits(NamedTuple):
    """Times are in seconds. A cap of 0 is none."""

    first_byte: float
    idle: float
    websocket_idle: float
    request_bytes: int
    response_bytes: int
    websocket_bytes: int = 0
    """In both directions together."""
    message_bytes: int = 0
    needs_upgrade: bool = False
    """Whether a request for a WebSocket may get no other response."""
    allows_spdy: bool = False
    """Whether a request may switch to SPDY/3.1, which is then relayed unread."""


class Client(Protocol):
    """How a response is written. After its last byte, or `break_off`, the exchange is over."""

    leg: Leg

    def inform(self, status: int, headers: Headers) -> None: ...
    def respond(
        self, status: int, headers: Headers, length: int | None, content: bytes, is_last: bool
    ) -> None: ...
    def send(self, content: bytes, is_last: bool) -> None: ...
    def break_off(self) -> None: ...

    def switch(self, protocol: bytes, headers: Headers) -> None:
        """Send 101, and from then on treat all bytes as bodies. May raise `ProblemError`."""


class Source(Protocol):
    """What a client waits for, when that is no upstream of HTTP."""

    def hold(self, reason: str) -> None:
        """The client is slow."""

    def release(self, reason: str) -> None: ...

    def abandon(self) -> None:
        """The exchange was cut."""


Rewriter = Callable[["Response | None", bytes, bool], "tuple[Response | None, bytes] | None"]
"""Gets what `on_response` does. It returns None to hold that back, or raises `ProblemError`."""


class Exchange(Protocol):
    """A request and its response. Its handler calls `answer` or `forward`, at once or later.

    Both do nothing once the client has gone, and `on_end` is called all the same.
    """

    request: Request
    status: int | None
    """Of the response, once that has begun."""
    bytes_up: int
    """Of the request's body, so far."""
    bytes_down: int
    rewriter: Rewriter | None

    def answer(self, status: int, headers: Headers, body: bytes) -> None:
        """Respond in the upstream's place. If a response has begun, that is broken off."""

    async def read_body(self, limits: Limits) -> bytes:
        """All of it, which `forward` then sends. It may be asked again. Raises `ProblemError`."""

    def forward(
        self,
        pool: "Pool",
        target: bytes,
        headers: Headers,
        limits: Limits,
        on_end: Callable[[ProblemError | None], None],
    ) -> None:
        """Stream both ways. `on_end` is called once; after a problem, it must `answer`."""

    def attend(
        self, source: Source, limits: Limits, on_end: Callable[[ProblemError | None], None]
    ) -> None:
        """As `forward`, after `read_body`. Until there is a response, either may follow it."""

    def on_response(self, head: "Response | None", content: bytes, is_last: bool) -> None:
        """For a `Source` to respond with. Only the first call has a head."""

    def cut(self, problem: ProblemError) -> None:
        """End what is being forwarded, as if `problem` had come up."""


class Handler(Protocol):
    def handle(self, exchange: Exchange) -> None: ...

    def note_malformed(self, problem: ProblemError) -> str | None:
        """What the engine refuses before there is a request. Returns its audit record's id."""
