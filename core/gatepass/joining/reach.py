"""The two ways to the authority: directly, or through a gateway that relays the bytes unread."""

import asyncio
import ssl
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import TYPE_CHECKING
from urllib.parse import urlencode

import h11
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from gatepass import keys
from gatepass.destinations import DEFAULT_PORT, INTERNAL_SUFFIX, Destination
from gatepass.joining.calls import (
    AuthorityRefusedError,
    AuthorityUnreachableError,
    Call,
    Conversation,
)
from gatepass.joining.tokens import ServiceAccountProof
from gatepass.pki.certificates import (
    DEFAULT_IDENTITY_OID,
    carrier_certificate,
    certificate_pem,
    load_certificates,
)
from gatepass.times import utc_now
from gatepass.tunnel.client import GatewayUnreachableError, RefusedError, TunnelClient
from gatepass.tunnel.tls import authority_context, client_context

if TYPE_CHECKING:
    from gatepass.tunnel.dialling import Dialer

AUTHORITY_HOST = f"authority{INTERNAL_SUFFIX}"
"""The name of a gateway's door to the authority, which is also in the authority's certificate."""

_CONNECT_SECONDS = 3.0
_HANDSHAKE_SECONDS = 5.0
_DOOR_SECONDS = 20.0  # Enough to wait out HTTP/2, and fall back.

_Pipe = tuple[asyncio.StreamReader, asyncio.WriteTransport]


class Reach(ABC):
    _name = AUTHORITY_HOST

    async def call(self, call: Call, context: ssl.SSLContext) -> bytes:
        """`context` is an `authority_context`, so nothing is sent to anyone else.

        Raises `AuthorityRefusedError` unless the status is 2xx, or `AuthorityUnreachableError`.
        """
        try:
            async with self._open(context) as pipe:
                conversation = Conversation(*pipe, context, self._name)
                async with asyncio.timeout(_HANDSHAKE_SECONDS):
                    await conversation.shake_hands()
                async with asyncio.timeout(call.timeout):
                    status, answer = await conversation.ask(call)
        except OSError as error:
            raise self._unreachable(str(error) or "no answer") from None
        except h11.ProtocolError:  # Its message may quote a token.
            raise self._unreachable("the exchange was cut short or malformed") from None
        if not 200 <= status < 300:
            raise AuthorityRefusedError(status, answer)
        return answer

    async def enrol(
        self,
        proof: ServiceAccountProof,
        request: x509.CertificateSigningRequest,
        identity_oid: str = DEFAULT_IDENTITY_OID,
        ca_pem: bytes | None = None,
    ) -> x509.Certificate:
        """A caller's certificate for a pod's key, as its sidecar would get.

        `ca_pem` takes the place of the proof's, once a rotation has left that behind.
        """
        target = f"/v1/enrol?{urlencode({'identity_oid': identity_oid})}"
        call = Call("POST", target, request.public_bytes(Encoding.PEM), proof.authorization())
        context = authority_context(ca_pem or proof.ca_pem)
        return load_certificates(await self.call(call, context))[0]

    def _unreachable(self, why: str) -> AuthorityUnreachableError:
        return AuthorityUnreachableError(f"cannot reach the authority {self}: {why}")

    @abstractmethod
    def _open(self, context: ssl.SSLContext) -> AbstractAsyncContextManager[_Pipe]: ...


def directly(address: Destination, name: str = AUTHORITY_HOST) -> Reach:
    return _Directly(address, name)


def through_gateway(addresses: Sequence[Destination], dialer: "Dialer | None" = None) -> Reach:
    """Each gateway is tried in turn."""
    return _ThroughGateway(addresses, dialer)


class _Directly(Reach):
    def __init__(self, address: Destination, name: str) -> None:
        self._address, self._name = address, name

    def __str__(self) -> str:
        return f"at {self._address}"

    @asynccontextmanager
    async def _open(self, context: ssl.SSLContext) -> AsyncIterator[_Pipe]:
        async with asyncio.timeout(_CONNECT_SECONDS):
            reader, writer = await asyncio.open_connection(*self._address)
        try:
            yield reader, writer.transport
        finally:
            writer.transport.abort()


class _ThroughGateway(Reach):
    def __init__(self, addresses: Sequence[Destination], dialer: "Dialer | None") -> None:
        self._addresses, self._dialer = tuple(addresses), dialer

    def __str__(self) -> str:
        return "through a gateway"

    @asynccontextmanager
    async def _open(self, context: ssl.SSLContext) -> AsyncIterator[_Pipe]:
        outer, failures = _as_a_stranger(context), []
        for address in self._addresses:
            client = TunnelClient(address, lambda: outer, retry_for=0.2, dialer=self._dialer)
            try:
                try:
                    async with asyncio.timeout(_DOOR_SECONDS):
                        stream = await client.open(Destination(AUTHORITY_HOST, DEFAULT_PORT))
                except (GatewayUnreachableError, RefusedError, TimeoutError) as error:
                    failures.append(str(error) or f"{address} does not answer")
                    continue
                reader = asyncio.StreamReader()
                stream.set_protocol(asyncio.StreamReaderProtocol(reader))
                yield reader, stream
                return
            finally:
                await client.close()
        raise self._unreachable("; ".join(failures) or "none is configured")


def _as_a_stranger(inner: ssl.SSLContext) -> ssl.SSLContext:
    """A gateway demands some key of every caller. Who is calling is proved inside, end to end."""
    ca_pem = "".join(map(ssl.DER_cert_to_PEM_cert, inner.get_ca_certs(binary_form=True)))
    key = keys.generate_key()
    carrier = carrier_certificate(key.public_key(), "joining", utc_now())
    return client_context(ca_pem.encode(), certificate_pem(carrier), keys.private_key_pem(key))
