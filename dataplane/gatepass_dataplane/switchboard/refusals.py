"""An order's failure, as it passes from a connector through the gateways to the caller."""

from collections.abc import Collection

from gatepass.permissions.reasons import Reason
from gatepass.refusals import Refusal
from gatepass.tunnel.errors import RefusedError
from gatepass_dataplane.switchboard.instances import NotOpenedError

MAX_MESSAGE = 300
_FROM_PEER = Reason.CONNECTOR_REFUSED, Reason.UPSTREAM_UNREACHABLE, Reason.CHAIN_TOO_DEEP


def unavailable(message: str) -> NotOpenedError:
    return NotOpenedError(Reason.CONNECTOR_UNAVAILABLE, printable(message))


def from_connector(refused: RefusedError) -> NotOpenedError:
    """A full link is a 503 too, with a reason of its own."""
    otherwise = Reason.CONNECTOR_UNAVAILABLE if refused.status == 503 else Reason.CONNECTOR_REFUSED
    return _read(refused, [Reason.UPSTREAM_UNREACHABLE], otherwise)


def from_peer(refused: RefusedError) -> NotOpenedError:
    return _read(refused, _FROM_PEER, Reason.CONNECTOR_UNAVAILABLE)


def for_peer(error: NotOpenedError) -> Refusal:
    return Refusal(error.reason.status, error.reason.value, error.message)


def printable(text: str) -> str:
    """A connector's words reach callers and records, and its owner is only a tenant."""
    return "".join(each if " " <= each <= "~" else "?" for each in text[:MAX_MESSAGE])


def _read(refused: RefusedError, known: Collection[Reason], otherwise: Reason) -> NotOpenedError:
    reason = next((reason for reason in known if reason == refused.reason), otherwise)
    line = refused.body.decode(errors="replace").partition("\n")[0]
    message = line.removeprefix(f"{refused.reason}: ") or f"it answered {refused.status}"
    return NotOpenedError(reason, printable(message))
