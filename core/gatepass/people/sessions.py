"""A person's session: a key, the certificate that logging in brought, and the CA to trust."""

import json
import ssl
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

from gatepass.destinations import Destination, parse_destination
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.joining.calls import Call
from gatepass.joining.reach import Reach, through_gateway
from gatepass.people.anchors import announced, later_of
from gatepass.people.home import Home
from gatepass.people.networks import dialer_for
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import load_certificates
from gatepass.pki.sessions import Person, person_of
from gatepass.times import format_time, utc_now
from gatepass.tunnel.client import TunnelClient
from gatepass.tunnel.dialling import Dialer
from gatepass.tunnel.tls import authority_context, client_context, load_identity

CA_FILE = "ca.pem"
SESSION_FILE = "session.key"

_MakeContext = Callable[[bytes, bytes], ssl.SSLContext]


class NotLoggedInError(GatepassError):
    """There is no session, or it has expired."""


@dataclass
class Session:
    gateway: Destination
    ca_pem: bytes
    credential: Credential = field(repr=False)
    person: Person
    home: Home | None = field(default=None, compare=False)
    """Where it is kept, if anywhere."""
    _contexts: dict[_MakeContext, ssl.SSLContext] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    @classmethod
    def of(cls, gateway: Destination, ca_pem: bytes, credential: Credential) -> Self:
        """Raises `InvalidValueError` unless `credential` is a live session under that CA."""
        person = person_of(credential.certificate, load_certificates(ca_pem), utc_now())
        return cls(gateway, ca_pem, credential, person)

    @classmethod
    def load(cls, gateway: str | None = None, home: Home | None = None) -> Self:
        """The session at `gateway`, or else at that of the latest login."""
        home = home or Home()
        address = parse_destination(gateway) if gateway else home.current()
        if address is None:
            raise NotLoggedInError("not logged in; run `gatepass login --gateway HOST:PORT`")
        remedy = f"run `gatepass login --gateway {address}`"
        pem, ca_pem = home.read(address, SESSION_FILE), home.read(address, CA_FILE)
        if pem is None or ca_pem is None:
            raise NotLoggedInError(f"not logged in; {remedy}")
        try:
            credential = Credential.from_pem(pem)
            if utc_now() > (end := credential.certificate.not_valid_after_utc):
                raise NotLoggedInError(f"the session expired at {format_time(end)}; {remedy}")
            return replace(cls.of(address, ca_pem, credential), home=home)
        except InvalidValueError as error:
            raise NotLoggedInError(f"the session is unusable: {error}; {remedy}") from None

    def save(self, home: Home | None = None) -> None:
        """It becomes the one that `load` finds by default."""
        self.home = home = home or Home()
        home.write(self.gateway, CA_FILE, self.ca_pem)
        home.write(self.gateway, SESSION_FILE, self.credential.to_pem())
        home.make_current(self.gateway)

    async def call(
        self, method: str, path: str, body: object = None, *, timeout: float = 15.0
    ) -> Any:
        """JSON, to and from the authority. An empty answer is None.

        Raises `AuthorityRefusedError` or `AuthorityUnreachableError`.
        """
        call = Call(method, path, b"" if body is None else json.dumps(body).encode(), b"", timeout)
        answer = await self._reach.call(call, self._context(_to_authority))
        try:
            return json.loads(answer) if answer else None
        except ValueError:
            raise GatepassError(f"the authority's answer to {path} is not JSON") from None

    async def refresh_trust(self) -> None:
        """Learn of a rotation, from an authority that a CA already trusted vouches for."""
        ca_pem = later_of(self.ca_pem, await announced(self._reach, self._context(_to_authority)))
        if ca_pem != self.ca_pem:
            self.ca_pem = ca_pem
            self._contexts.clear()
            if self.home is not None:
                self.home.write(self.gateway, CA_FILE, ca_pem)

    def tunnel_client(self) -> TunnelClient:
        """Its new connections follow `refresh_trust`. The caller closes it."""
        return TunnelClient(self.gateway, lambda: self._context(_to_gateway), dialer=self.dialer)

    @cached_property
    def dialer(self) -> Dialer:
        return dialer_for(self.gateway)

    @property
    def _reach(self) -> Reach:
        return through_gateway([self.gateway], self.dialer)

    def _context(self, make: _MakeContext) -> ssl.SSLContext:
        if make not in self._contexts:
            self._contexts[make] = make(self.ca_pem, self.credential.to_pem())
        return self._contexts[make]


def _to_gateway(ca_pem: bytes, pem: bytes) -> ssl.SSLContext:
    return client_context(ca_pem, pem, pem)


def _to_authority(ca_pem: bytes, pem: bytes) -> ssl.SSLContext:
    context = authority_context(ca_pem)
    load_identity(context, pem, pem)
    return context
