"""Connections to other replicas."""

import asyncio
import ssl
from collections.abc import Callable, Iterable
from typing import NamedTuple

from cryptography import x509

from gatepass import keys
from gatepass.destinations import INTERNAL_SUFFIX, Destination
from gatepass.permissions.bundle import Bundle
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role, certificate_pem
from gatepass.times import utc_now
from gatepass.tunnel.client import TunnelClient
from gatepass.tunnel.errors import GatewayUnreachableError
from gatepass.tunnel.stream import Stream
from gatepass.tunnel.tls import client_context
from gatepass_dataplane.switchboard.trust import RejectedError, Trusted

PEER_HOST = f"peer{INTERNAL_SUFFIX}"
PEER_DESTINATION = Destination(PEER_HOST, 443)
PROBE_HEADER = "peer-probe"
"""In place of an order. Its value is the holder that is expected to answer."""
_CONNECT_SECONDS = 2.0


class _Ends(NamedTuple):
    address: Destination
    theirs: x509.Certificate
    """The one that signed its heartbeat."""
    ours: x509.Certificate
    authorities: str


class _Trunk:
    def __init__(
        self, address: Destination, credential: Credential, bundle: Callable[[], Bundle]
    ) -> None:
        self.peers: dict[str, Trusted] = {}
        """By fingerprint, all who have answered."""
        self.asking = 0
        self.used_at = 0.0
        self._bundle = bundle
        context = _peer_context(bundle().authorities, credential, self._vet)
        self.client = TunnelClient(
            address, lambda: context, connect_timeout=_CONNECT_SECONDS, retry_for=0
        )

    def _vet(self, der: bytes) -> None:
        peer = Trusted.of(der, Role.GATEWAY, self._bundle(), utc_now())
        self.peers[peer.node.fingerprint] = peer


class Trunks:
    """When either end's certificate is renewed, new streams take a new trunk, and old ones stay."""

    def __init__(self, bundle: Callable[[], Bundle], credential: Callable[[], Credential]) -> None:
        self._bundle, self._credential = bundle, credential
        self._trunks: dict[_Ends, _Trunk] = {}
        self._closing: set[asyncio.Task[None]] = set()

    async def open(
        self, address: Destination, signer: Trusted, headers: Iterable[tuple[str, str]]
    ) -> Stream:
        """Raises `RefusedError` or `GatewayUnreachableError`."""
        ours = self._credential()
        ends = _Ends(address, signer.certificate, ours.certificate, self._bundle().authorities)
        if (trunk := self._trunks.get(ends)) is None:
            trunk = self._trunks[ends] = _Trunk(address, ours, self._bundle)
        trunk.asking += 1
        try:
            return await trunk.client.open(PEER_DESTINATION, headers)
        except OSError as error:
            raise GatewayUnreachableError(str(error)) from None
        finally:
            trunk.asking -= 1
            trunk.used_at = asyncio.get_running_loop().time()

    def review(self) -> None:
        """The bundle has changed."""
        shown = [peer for trunk in self._trunks.values() for peer in trunk.peers.values()]
        for ends, trunk in list(self._trunks.items()):
            try:
                for peer in trunk.peers.values():
                    peer.check_streams(self._bundle(), shown)
            except RejectedError:
                self._close(ends)

    def close_unused(self, since: float) -> None:
        for ends, trunk in list(self._trunks.items()):
            if trunk.used_at < since and not trunk.asking and trunk.client.is_idle:
                self._close(ends)

    async def close(self) -> None:
        for ends in list(self._trunks):
            self._close(ends)
        if self._closing:
            await asyncio.wait(self._closing)

    def _close(self, ends: _Ends) -> None:
        task = asyncio.create_task(self._trunks.pop(ends).client.close())
        self._closing.add(task)
        task.add_done_callback(self._closing.discard)


def _peer_context(
    authorities: str, credential: Credential, vet: Callable[[bytes], None]
) -> ssl.SSLContext:
    """A gateway's certificate does not name its pod's address, so `vet` replaces that check."""

    class Vetted(ssl.SSLObject):
        def do_handshake(self) -> None:
            super().do_handshake()
            try:
                vet(self.getpeercert(binary_form=True) or b"")
            except RejectedError as rejected:
                error = ssl.SSLCertVerificationError(str(rejected))
                error.verify_message = str(rejected)
                raise error from None

    ours = certificate_pem(credential.certificate), keys.private_key_pem(credential.key)
    context = client_context(authorities.encode(), *ours)
    context.check_hostname = False
    context.sslobject_class = Vetted
    return context
