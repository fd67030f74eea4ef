"""The door `peer`: orders from other replicas, for the connectors that this one holds.

The replica that the caller reached has authorized, recorded and inspected. This one only relays.
"""

from collections.abc import Awaitable, Callable
from weakref import WeakKeyDictionary

from gatepass.audit.repeats import Repeats
from gatepass.connectors.orders import Order
from gatepass.errors import InvalidValueError
from gatepass.logs import get_logger
from gatepass.permissions.bundle import Bundle
from gatepass.pki.certificates import Role
from gatepass.refusals import Refusal
from gatepass.times import utc_now
from gatepass.tunnel.relay import Relay
from gatepass.tunnel.server import Peer, Request
from gatepass.tunnel.stream import Stream
from gatepass_dataplane.switchboard import metrics, refusals
from gatepass_dataplane.switchboard.instances import NotOpenedError
from gatepass_dataplane.switchboard.trunks import PROBE_HEADER
from gatepass_dataplane.switchboard.trust import RejectedError, Trusted

log = get_logger()


class PeerDoor:
    def __init__(
        self,
        bundle: Callable[[], Bundle],
        repeats: Repeats,
        holder: str,
        pass_on: Callable[[Order], Awaitable[Stream]],
    ) -> None:
        self._bundle, self._repeats = bundle, repeats
        self._holder, self._pass_on = holder, pass_on
        self._peers = WeakKeyDictionary[Peer, Trusted]()
        self._relays: dict[Relay, tuple[Trusted, str]] = {}
        self._served = _served_by(bundle())

    async def serve(self, request: Request) -> None:
        try:
            peer = self._authenticate(request.peer)
            if PROBE_HEADER in request.headers:
                self._answer_probe(request)
            else:
                await self._relay(request, peer, Order.from_headers(request.headers))
        except RejectedError as error:
            request.refuse(Refusal(403, "forbidden", audit_id=self._record(request.peer, error)))
        except InvalidValueError as error:
            request.refuse(Refusal(400, "bad_request", refusals.printable(str(error))))
        except NotOpenedError as error:
            request.refuse(refusals.for_peer(error))

    def review(self) -> None:
        """The bundle has changed."""
        self._served = _served_by(self._bundle())
        for relay in list(self._relays):
            self._check(relay)

    def _authenticate(self, peer: Peer) -> Trusted:
        bundle, now = self._bundle(), utc_now()
        if (trusted := self._peers.get(peer)) is None:
            trusted = self._peers[peer] = Trusted.of(
                peer.certificate_der, Role.GATEWAY, bundle, now
            )
        trusted.check(bundle, now)
        return trusted

    def _answer_probe(self, request: Request) -> None:
        if request.headers[PROBE_HEADER] != self._holder:
            raise refusals.unavailable("another process has its address now")
        request.accept()
        request.stream.close()

    async def _relay(self, request: Request, peer: Trusted, order: Order) -> None:
        if order.resource not in self._served:
            raise refusals.unavailable(f"the gateway that holds it does not serve {order.resource}")
        stream = await self._pass_on(order)
        relay = Relay(request.stream, on_closed=self._closed)
        stream.set_protocol(relay.far_protocol())
        self._relays[relay] = peer, order.resource
        metrics.PEER_STREAMS.inc()
        request.accept()
        self._check(relay)  # The bundle may have changed during the wait.
        relay.start()

    def _check(self, relay: Relay) -> None:
        peer, resource = self._relays[relay]
        try:
            peer.check_streams(self._bundle(), self._peers.values())
        except RejectedError as error:
            relay.cut(error.reason)
        if resource not in self._served:
            relay.cut("claim_changed")

    def _closed(self, relay: Relay) -> None:
        del self._relays[relay]
        metrics.PEER_STREAMS.dec()

    def _record(self, peer: Peer, error: RejectedError) -> str | None:
        details = {
            "source_key": error.node and error.node.fingerprint,
            "source_peer_addr": peer.address,
            "reason": error.reason.value,
            "detail": str(error),
        }
        kind = details["source_key"], str(error)
        if record := self._repeats.note("peer.rejected", kind, details):
            log.warning("peer rejected", **details)
        return record


def _served_by(bundle: Bundle) -> frozenset[str]:
    return frozenset((*bundle.backends, *(claim.key for claim in bundle.claims if claim.service)))
