"""The door to the authority, for a node that has only a gateway's address.

TLS runs inside the tunnel from end to end, so the gateway sees no token. Any key may come in, so
each visit is short and small, and nobody can keep others out.
"""

import asyncio
from collections import Counter
from functools import partial

from gatepass.destinations import Destination
from gatepass.refusals import Refusal
from gatepass.tunnel.relay import Relay
from gatepass.tunnel.server import Request
from gatepass_dataplane.gateway.gate import Gate
from gatepass_dataplane.gateway.upstreams import MAX_DIALLED, dial, resolve

MAX_VISITS = 128
MAX_VISIT_BYTES = 128 << 10
VISIT_SECONDS = 20.0
_DIAL_SECONDS = 3.0
_UNAVAILABLE = Refusal(502, "authority_unavailable", "The gateway cannot reach the authority.")
_CROWDED = Refusal(502, "authority_unavailable", "Too many are visiting the authority.")


class AuthorityDoor:
    def __init__(self, gate: Gate, authority: Destination) -> None:
        self._gate, self._authority = gate, authority
        self._visits: dict[asyncio.Timeout, str] = {}
        """Their deadlines, oldest first, each with the host that it comes from."""

    async def __call__(self, request: Request) -> None:
        host, ended = request.peer.address.rpartition(":")[0], asyncio.Event()
        # The authority sees only our address, so this is the record of where a node came from.
        self._gate.repeats.note("authority.visited", host, {"peer": request.peer.address})
        if len(self._visits) >= MAX_VISITS:
            self._make_room()
        relay = Relay(request.stream, on_closed=lambda _: ended.set())
        deadline = asyncio.timeout(VISIT_SECONDS)
        try:
            async with deadline:
                self._visits[deadline] = host
                await asyncio.sleep(0)  # Of a burst, only those that keep their place are dialled.
                if deadline not in self._visits:
                    raise TimeoutError
                if not await self._connect(relay):
                    request.refuse(_UNAVAILABLE)
                    return
                request.accept()
                request.stream.limit(MAX_VISIT_BYTES, partial(relay.cut, "quota"))
                relay.start()
                await ended.wait()
        except TimeoutError:
            if request.stream.answered:
                relay.cut("timeout")
            else:
                request.refuse(_CROWDED)
        finally:
            self._visits.pop(deadline, None)

    def _make_room(self) -> None:
        """End the oldest visit of the host that has the most, even if it is still dialling."""
        ((busiest, _),) = Counter(self._visits.values()).most_common(1)
        oldest = next(each for each, host in self._visits.items() if host == busiest)
        del self._visits[oldest]
        if not oldest.expired():
            oldest.reschedule(0)

    async def _connect(self, relay: Relay) -> bool:
        host, port = self._authority
        addresses = await resolve(host, self._gate.resolver, _DIAL_SECONDS)
        try:
            await dial(addresses[:MAX_DIALLED], port, relay.far_protocol, _DIAL_SECONDS)
        except OSError as error:
            details = {"address": str(self._authority), "error": str(error) or "no answer"}
            self._gate.repeats.note("authority.unreachable", None, details)
            return False
        return True
