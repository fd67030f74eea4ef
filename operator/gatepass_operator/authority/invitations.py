"""What an administrator signs about nodes, and what a request to join is entitled to. No I/O."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum
from typing import NamedTuple, Self

from pydantic import AwareDatetime

from gatepass.destinations import Destination, parse_destination
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.identities import SERVICE_ACCOUNT_PREFIX
from gatepass.joining.tokens import origin_of
from gatepass.pki.certificates import Role
from gatepass.pki.documents import Authorities, Document, NotGenuineError, Signed, check_dates
from gatepass.pki.nodes import (
    MAX_SERVICES,
    NODE_ROLES,
    Node,
    check_instance,
    check_service,
    default_name,
    is_fingerprint,
)
from gatepass_operator.authority.enrolments import pod_of

MAX_TOKEN_LIFETIME = timedelta(hours=24)
MAX_HOSTS = 16


class Refused(StrEnum):
    BAD_REQUEST = "bad_request"
    UNAUTHENTICATED = "unauthenticated"
    TOKEN_UNKNOWN = "token_unknown"  # noqa: S105
    TOKEN_FORGED = "token_forged"  # noqa: S105
    TOKEN_EXPIRED = "token_expired"  # noqa: S105
    TOKEN_USED = "token_used"  # noqa: S105
    WRONG_ROLE = "wrong_role"
    WRONG_INSTANCE = "wrong_instance"
    NOT_RENEWABLE = "not_renewable"
    REVOKED = "revoked"


class NotAdmittedError(GatepassError):
    """`origin` is given only if it is known to be real, so that a stranger cannot vary it."""

    def __init__(self, reason: Refused, message: str, origin: str | None = None) -> None:
        super().__init__(f"{reason}: {message}")
        self.reason, self.origin = reason, origin


class Application(NamedTuple):
    """What a node asks for, with a key that it has proved to hold."""

    role: str
    name: str
    hosts: tuple[str, ...]
    fingerprint: str


class Entitlement(NamedTuple):
    node: Node
    hosts: tuple[str, ...]


@dataclass(frozen=True)
class Invitation(Document):
    """What one join token is good for."""

    heading = "gatepass-join-token-v1"
    role = Role.AUTHORITY

    digest: str
    node_role: Role
    instance: str
    """Empty if the node may choose."""
    services: tuple[str, ...]
    hosts: tuple[str, ...]
    """Empty if a gateway may choose."""
    gateway: str
    created_at: AwareDatetime
    expires_at: AwareDatetime

    def __post_init__(self) -> None:
        if self.node_role not in NODE_ROLES:
            raise InvalidValueError("only a connector or a gateway can join")
        if self.node_role is Role.GATEWAY and self.services:
            raise InvalidValueError("only a connector has services")
        if self.node_role is Role.CONNECTOR and (self.hosts or self.gateway):
            raise InvalidValueError("only a gateway has hosts, or a Gateway's bundle")
        if self.node_role is Role.CONNECTOR and not 0 < len(self.services) <= MAX_SERVICES:
            raise InvalidValueError(f"a connector needs from 1 to {MAX_SERVICES} services")
        if self.expires_at - self.created_at > MAX_TOKEN_LIFETIME:
            raise InvalidValueError("a join token lasts 24h at most")
        if self.instance:
            _check_name(self.instance)
        if self.gateway:
            check_instance(self.gateway)
        for service in self.services:
            check_service(service)
        check_hosts(self.hosts)

    @classmethod
    def verified(cls, signed: Signed, authorities: Authorities, digest: str) -> Self:
        """`digest` is that of the secret which was shown, never as a column claims."""
        invitation, signer = cls._open(signed, authorities)
        check_dates(signer, invitation.created_at)
        if invitation.digest != digest:
            raise NotGenuineError("is another token's")
        return invitation

    @property
    def origin(self) -> str:
        return origin_of(self.digest)

    def entitle(self, asked: Application, now: datetime) -> Entitlement:
        if now >= self.expires_at:
            raise NotAdmittedError(Refused.TOKEN_EXPIRED, "this token has expired", self.origin)
        name = _agreed_name(asked, self.node_role, self.instance, self.origin)
        node = Node(
            self.node_role, name, self.services, asked.fingerprint, self.origin, self.gateway
        )
        # A connector serves no TLS, so its certificate must not be able to.
        hosts = self.hosts or check_hosts(asked.hosts) if node.role is Role.GATEWAY else ()
        if node.role is Role.GATEWAY and not hosts:
            raise InvalidValueError("a gateway needs a host name: give the token --host")
        return Entitlement(node, hosts)


@dataclass(frozen=True)
class Revocation(Document):
    heading = "gatepass-node-revocation-v1"
    role = Role.AUTHORITY

    fingerprint: str
    until: AwareDatetime
    """The CA's own end, so that not even a renewal which slipped through could outlast it."""

    @classmethod
    def verified(cls, signed: Signed, authorities: Authorities) -> Self:
        return cls._open(signed, authorities)[0]


def entitle_pod(identity: str, holder: str, asked: Application) -> Entitlement:
    """The one service that is named as its ServiceAccount is, and the instance named as it is."""
    namespace, _, account = identity.removeprefix(SERVICE_ACCOUNT_PREFIX).partition(":")
    if (pod := pod_of(holder)) is None:
        raise NotAdmittedError(Refused.UNAUTHENTICATED, "the token is not a pod's")
    name = _agreed_name(asked, Role.CONNECTOR, pod[1], holder)
    service = check_service(f"{namespace}/{account}")
    return Entitlement(Node(Role.CONNECTOR, name, (service,), asked.fingerprint, holder), ())


def check_hosts(hosts: tuple[str, ...]) -> tuple[str, ...]:
    if len(hosts) > MAX_HOSTS:
        raise InvalidValueError(f"a certificate names at most {MAX_HOSTS} hosts")
    for host in hosts:
        try:
            is_plain = parse_destination(str(Destination(host, 1))).host == host
        except InvalidValueError:
            is_plain = False
        if not is_plain or host.endswith("."):
            raise InvalidValueError(
                f"{host[:80]!r} is not a host: write a name in lower case or an address, "
                "with no port"
            )
    return hosts


def _agreed_name(asked: Application, role: Role, bound: str, origin: str) -> str:
    if asked.role != role:
        raise NotAdmittedError(Refused.WRONG_ROLE, f"this token is for a {role}", origin)
    if bound and asked.name not in ("", bound):
        message = f"this token is for the instance {bound}"
        raise NotAdmittedError(Refused.WRONG_INSTANCE, message, origin)
    return _check_name(bound or asked.name or default_name(asked.fingerprint))


def _check_name(name: str) -> str:
    if is_fingerprint(check_instance(name)):  # `auth revoke` would revoke that key instead.
        raise InvalidValueError("an instance's name must not read as a whole fingerprint")
    return name
