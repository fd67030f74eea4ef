"""Seeing that the pod's egress NetworkPolicy is in force.

Network plugins learn of a pod after it has started, and some ignore policy altogether. So the
sidecar tries a canary: a port that is known to listen, and that the policy excludes.
"""

import asyncio
import socket
import time
from collections.abc import Callable, Mapping
from contextlib import suppress

from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.logs import get_logger

UNENFORCED = (
    "egress NetworkPolicy is not being enforced for this pod: it can reach a port that the policy "
    "gatepass-egress excludes. Either the network plugin ignores NetworkPolicy, or another "
    "NetworkPolicy in this namespace allows more. The chart value "
    "injection.allowUnenforcedNetworkPolicy accepts the risk."
)
_CANARY_TRIES = 3
_LEAST_CANARY_SECONDS = 0.3
_CANARY_MARGIN = 4  # The canary gets this many times as long as the allowed ports took.
_ALLOWED_SECONDS = 2.0
_PAUSE_SECONDS = 0.1
_USUAL_DELAY_SECONDS = 3.0
_PATIENCE_SECONDS = 60.0
_PATIENCE_IF_OPTIONAL_SECONDS = 5.0

log = get_logger()


class _UnreachableError(GatepassError):
    """While an allowed port is silent, the canary's silence proves nothing."""


async def wait_for_boundary(
    allowed: Mapping[str, Destination],
    canary: Destination,
    report: Callable[[str], None],
    *,
    is_optional: bool,
) -> None:
    """Raises `GatepassError` if the canary goes on answering, unless that `is_optional`."""
    patience = _PATIENCE_IF_OPTIONAL_SECONDS if is_optional else _PATIENCE_SECONDS
    first_answer = None
    while True:
        try:
            if await _is_in_force(allowed, canary):
                return
        except _UnreachableError as error:
            report(str(error))
        else:
            first_answer = first_answer or time.monotonic()
            waited = time.monotonic() - first_answer
            if waited >= patience:
                break
            is_late = waited >= _USUAL_DELAY_SECONDS and not is_optional
            report(UNENFORCED if is_late else "waiting for the egress NetworkPolicy to take effect")
        await asyncio.sleep(_PAUSE_SECONDS)
    if not is_optional:
        raise GatepassError(UNENFORCED)
    log.warning("egress NetworkPolicy is not being enforced: the agent can go round the gateway")


async def _is_in_force(allowed: Mapping[str, Destination], canary: Destination) -> bool:
    started = time.monotonic()
    await _reach_all(allowed)
    timeout = max(_LEAST_CANARY_SECONDS, _CANARY_MARGIN * (time.monotonic() - started))
    for attempt in range(_CANARY_TRIES):
        await asyncio.sleep(_PAUSE_SECONDS if attempt else 0)
        if await _answers(canary, min(timeout, _ALLOWED_SECONDS)):
            return False
    await _reach_all(allowed)
    return True


async def _reach_all(allowed: Mapping[str, Destination]) -> None:
    for what, address in allowed.items():
        if not await _answers(address, _ALLOWED_SECONDS):
            raise _UnreachableError(f"waiting for {what} at {address} to answer")


async def _answers(address: Destination, timeout: float) -> bool:
    with socket.socket(socket.AF_INET6 if ":" in address.host else socket.AF_INET) as sock:
        sock.setblocking(False)
        try:
            async with asyncio.timeout(timeout):
                await asyncio.get_running_loop().sock_connect(sock, tuple(address))
        except ConnectionResetError:
            pass  # Only a connection that was made can be reset.
        except OSError:
            # The kernel has the last word: a starved process can miss an answer that came in time.
            with suppress(OSError):
                return bool(sock.getpeername())
            return False
        return True
