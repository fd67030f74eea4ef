"""An initiator's rule: whatever arrives at its port goes to its one target. No I/O."""

import ipaddress
import re

import h11

from gatepass.refusals import Refusal
from gatepass_dataplane.sidecar import messages
from gatepass_dataplane.sidecar.messages import Call, DeclinedError

_NO_PROXY = Refusal(405, "method_not_allowed", "this port leads to one service, and is no proxy")
_OTHER_HOST = Refusal(421, "host_mismatch", "ask for localhost, or for this port's address")
_OTHER_SITE = Refusal(403, "cross_site", "this port serves no web page from another machine")
_ORIGIN = re.compile(r"(?:https?|wss?)://\[?(.*?)\]?(?::[0-9]+)?")


def route_to(bound: Call, request: h11.Request, *, is_loopback: bool) -> Call:
    if request.method == b"CONNECT":
        raise DeclinedError(_NO_PROXY)
    call = messages.read_call(request, None, takes_paths=True)
    # A web page can have its own name resolve to loopback, and would then read the answers.
    host = call.destination.host
    if is_loopback and host not in ("localhost", bound.destination.host) and not _is_address(host):
        raise DeclinedError(_OTHER_HOST)
    if is_loopback and _is_from_another_site(request):
        raise DeclinedError(_OTHER_SITE)
    return call.bound_to(bound)


def _is_from_another_site(request: h11.Request) -> bool:
    """Any page can have the user's browser post to loopback, or open a WebSocket there."""
    if origins := messages.values(request, b"origin"):
        match = _ORIGIN.fullmatch(b",".join(origins).decode("latin-1"))
        host = match[1] if match else ""
        return host != "localhost" and not (
            _is_address(host) and ipaddress.ip_address(host).is_loopback
        )
    return b"cross-site" in messages.values(request, b"sec-fetch-site")


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
