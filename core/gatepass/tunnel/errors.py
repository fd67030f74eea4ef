"""The ways in which a connection, a stream or a request can fail."""

from collections.abc import Mapping

from h2.errors import ErrorCodes

from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.refusals import AUDIT_HEADER, REASON_HEADER


class ProtocolError(GatepassError):
    """The peer broke a rule that ends the whole connection. `code` goes into the GOAWAY."""

    def __init__(self, message: str, code: ErrorCodes = ErrorCodes.PROTOCOL_ERROR) -> None:
        super().__init__(message)
        self.code = code


class MalformedError(GatepassError):
    """A request or response breaks the rules for fields. Only its own stream suffers."""


class StreamResetError(ConnectionResetError):
    """A stream ended early. `code` is None when its whole connection was lost."""

    def __init__(self, message: str, code: int | None = None) -> None:
        super().__init__(message)
        self.code = code


class ShutdownError(ConnectionAbortedError):
    """This process is stopping, and has given up waiting for the stream."""


class GatewayUnreachableError(GatepassError):
    """No gateway answered the request."""


class DialError(GatewayUnreachableError):
    """No connection came about. `is_final`: trying again soon would fail in the same way."""

    def __init__(self, gateway: Destination, why: str, *, is_final: bool) -> None:
        super().__init__(f"cannot reach the gateway at {gateway}: {why}")
        self.why = why
        self.is_final = is_final


class DatagramTooLargeError(ConnectionAbortedError):
    """The caller began a datagram that is over the limit."""


class RefusedError(GatepassError):
    """The gateway (on a link, the connector) answered, and the answer is no."""

    def __init__(
        self, status: int, headers: Mapping[str, str], body: bytes, by: str = "the gateway"
    ) -> None:
        self.status = status
        self.headers = headers
        self.body = body
        self.reason = headers.get(REASON_HEADER)
        self.audit_id = headers.get(AUDIT_HEADER)
        super().__init__(f"{by} refused with {status} {self.reason or ''}".rstrip())
