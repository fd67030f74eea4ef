"""Connections to other replicas, each pinned to the key that signed that replica's heartbeat."""

import asyncio
import ssl
from collections.abc import Callable, Iterable
from typing import NamedTuple

from cryptography import x509

from gatepass import keys
from gatepass.destinations import INTERNAL_SUFFIX, Destination
from gatepass.permissions.bundle import Bundle
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import certificate_pem
from gatepass.tunnel.client import GatewayUnreachableError, TunnelClient
from gatepass.tunnel.stream import Stream
from gatepass.tunnel.tls import certifies, client_context
from gatepass_dataplane.switchboard.trust import RejectedError, Trusted

PEER_HOST = f"peer{INTERNAL_SUFFIX}"
PEER_DESTINATION = Destination(PEER_HOST, 443)
PROBE_HEADER = "peer-probe"
"""In place of an order. Its value is the holder that is expected to answer."""
_CONNECT_SECONDS = 2.0


class _Ends(NamedTuple):
    address: Destination
    theirs: x509.Certificate
    ours: x509.Certificate


class _Trunk:
    def __init__(self, address: Destination, peer: Trusted, credential: Credential) -> None:
        context = _pinned_context(peer, credential)
        self.client = TunnelClient(
            address, lambda: context, connect_timeout=_CONNECT_SECONDS, retry_for=0
        )
        self.peer = peer
        self.asking = 0
        self.used_at = 0.0


class Trunks:
    """When either end's certificate is renewed, new streams take a new trunk, and old ones stay."""

    def __init__(self, credential: Callable[[], Credential]) -> None:
        self._credential = credential
        self._trunks: dict[_Ends, _Trunk] = {}
        self._closing: set[asyncio.Task[None]] = set()

    async def open(
        self, address: Destination, peer: Trusted, headers: Iterable[tuple[str, str]]
    ) -> Stream:
        """Raises `RefusedError` or `GatewayUnreachableError`."""
        credential = self._credential()
        ends = _Ends(address, peer.certificate, credential.certificate)
        if (trunk := self._trunks.get(ends)) is None:
            trunk = self._trunks[ends] = _Trunk(address, peer, credential)
        trunk.asking += 1
        try:
            return await trunk.client.open(PEER_DESTINATION, headers)
        except OSError as error:
            raise GatewayUnreachableError(str(error)) from None
        finally:
            trunk.asking -= 1
            trunk.used_at = asyncio.get_running_loop().time()

    def review(self, bundle: Bundle) -> None:
        for ends, trunk in list(self._trunks.items()):
            try:
                trunk.peer.check_not_withdrawn(bundle)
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


def _pinned_context(peer: Trusted, credential: Credential) -> ssl.SSLContext:
    """A gateway's certificate does not name its pod's address, so its key is checked instead."""
    spki = keys.spki_of(peer.certificate.public_key())

    class Pinned(ssl.SSLObject):
        def do_handshake(self) -> None:
            super().do_handshake()
            presented = x509.load_der_x509_certificate(self.getpeercert(binary_form=True) or b"")
            if not certifies(presented, spki):
                error = ssl.SSLCertVerificationError("its key did not sign the heartbeat")
                error.verify_message = error.args[0]
                raise error

    ours = certificate_pem(credential.certificate), keys.private_key_pem(credential.key)
    context = client_context(peer.authorities.encode(), *ours)
    context.check_hostname = False
    context.sslobject_class = Pinned
    return context
