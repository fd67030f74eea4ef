"""How a person's client comes to trust an installation's CAs, and keeps up with them."""

import asyncio
import re
import ssl
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager

from cryptography import x509

from gatepass import keys
from gatepass.destinations import DEFAULT_PORT, Destination
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.joining.calls import AuthorityUnreachableError, Call
from gatepass.joining.reach import AUTHORITY_HOST, Reach, through_gateway
from gatepass.people.networks import dialer_for
from gatepass.pki.certificates import carrier_certificate, certificate_pem, load_certificates
from gatepass.pki.trust import bundle_pem, ca_fingerprint, supersedes
from gatepass.times import utc_now
from gatepass.tunnel.client import GatewayUnreachableError, RefusedError, TunnelClient
from gatepass.tunnel.tls import ALPN, authority_context, load_identity, outer_context

_ANNOUNCEMENT = Call("GET", "/v1/ca", max_answer_bytes=64 << 10)

Confirm = Callable[[Sequence[str]], bool]
"""Asks whether to trust the CAs that have these pins."""


def pin_of(authority: x509.Certificate) -> str:
    return f"sha256:{ca_fingerprint(authority)}"


def parse_pin(text: str) -> str:
    if not (match := re.fullmatch("(?:sha256:)?([0-9a-f]{64})", text.lower())):
        raise InvalidValueError(f"{text[:80]!r} is not a pin: write sha256: and 64 hex digits")
    return f"sha256:{match[1]}"


async def announced(reach: Reach, context: ssl.SSLContext) -> bytes:
    """The CAs that the authority trusts now."""
    return bundle_pem(load_certificates(await reach.call(_ANNOUNCEMENT, context)))


def later_of(held_pem: bytes, announced_pem: bytes) -> bytes:
    """A replica of the authority that is behind must not undo what another has said."""
    is_news = supersedes(load_certificates(announced_pem), load_certificates(held_pem))
    return announced_pem if is_news else held_pem


async def from_given(gateway: Destination, ca_pem: bytes) -> bytes:
    return await announced(
        through_gateway([gateway], dialer_for(gateway)), authority_context(ca_pem)
    )


async def from_pins(gateway: Destination, pins: Sequence[str]) -> bytes:
    """Whoever answers could list the pinned CA beside its own, so the others are dropped."""
    offered = await _offered(gateway)
    if not (pinned := [each for each in offered if pin_of(each) in pins]):
        raise GatepassError(f"{gateway} has no CA with that pin; it offers {_listed(offered)}")
    return await from_given(gateway, bundle_pem(pinned))


async def from_memory(gateway: Destination, ca_pem: bytes) -> bytes:
    try:
        return later_of(ca_pem, await from_given(gateway, ca_pem))
    except AuthorityUnreachableError as failure:
        try:
            offered = await _offered(gateway)
        except GatepassError:
            raise failure from None
        known = load_certificates(ca_pem)
        if all(each in known for each in offered):
            raise
        raise GatepassError(
            f"the CA of {gateway} has changed: it was {_listed(known)}, and now it offers "
            f"{_listed(offered)}. Someone may be intercepting the connection. If your "
            "administrator confirms the new one, give it with --ca-pin or --ca-cert"
        ) from None


async def on_first_use(gateway: Destination, confirm: Confirm) -> bytes:
    offered = await _offered(gateway)
    if not confirm([pin_of(each) for each in offered]):
        raise GatepassError(
            f"the CA of {gateway} is not trusted yet; it offers {_listed(offered)}. Check that "
            "with your administrator, and give it with --ca-pin"
        )
    return await from_given(gateway, bundle_pem(offered))


def _listed(authorities: Sequence[x509.Certificate]) -> str:
    return " and ".join(map(pin_of, authorities))


async def _offered(gateway: Destination) -> list[x509.Certificate]:
    """Nothing is verified, so this is only a claim."""
    return load_certificates(await announced(_Unverified(gateway), outer_context(None)))


class _Unverified(Reach):
    """The door of whoever answers at an address. Only `_offered` may use it."""

    def __init__(self, gateway: Destination) -> None:
        self._gateway = gateway

    def __str__(self) -> str:
        return f"through {self._gateway}"

    @asynccontextmanager
    async def _open(
        self, context: ssl.SSLContext
    ) -> AsyncIterator[tuple[asyncio.StreamReader, asyncio.WriteTransport]]:
        outer, key = outer_context(None), keys.generate_key()
        outer.set_alpn_protocols([ALPN])
        carrier = carrier_certificate(key.public_key(), "joining", utc_now())
        load_identity(outer, certificate_pem(carrier), keys.private_key_pem(key))
        dialer = dialer_for(self._gateway)
        client = TunnelClient(self._gateway, lambda: outer, retry_for=0.2, dialer=dialer)
        try:
            try:
                stream = await client.open(Destination(AUTHORITY_HOST, DEFAULT_PORT))
            except (GatewayUnreachableError, RefusedError) as error:
                raise self._unreachable(str(error)) from None
            reader = asyncio.StreamReader()
            stream.set_protocol(asyncio.StreamReaderProtocol(reader))
            yield reader, stream
        finally:
            await client.close()
