"""An administrator's acts on nodes. Each is on record before it has any effect."""

from collections.abc import Container, Sequence
from typing import NamedTuple

from cryptography import x509

from gatepass.audit.log import AuditLog
from gatepass.audit.stores import PostgresStore
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.pki.ca import Credential
from gatepass.pki.documents import Authorities
from gatepass.pki.nodes import Node, hosts_of, is_fingerprint, node_of
from gatepass.registry.database import Connection, Database
from gatepass.times import format_time, utc_now
from gatepass_operator.authority import node_store
from gatepass_operator.authority.enrolling import record_durably
from gatepass_operator.authority.invitations import Invitation, Revocation

_SHORTEST_PREFIX = 12


class Listed(NamedTuple):
    node: Node
    certificate: x509.Certificate

    def state(self, revoked: Container[str]) -> str:
        if self.node.fingerprint in revoked:
            return "revoked"
        return "valid" if utc_now() <= self.certificate.not_valid_after_utc else "expired"

    def as_row(self, revoked: Container[str]) -> tuple[str, ...]:
        node, until = self.node, f"{self.certificate.not_valid_after_utc:%Y-%m-%dT%H:%MZ}"
        entitled = ",".join(node.services or hosts_of(self.certificate))
        short = node.fingerprint[:_SHORTEST_PREFIX]
        return short, node.role, node.name, self.state(revoked), until, entitled

    def describe(self, revoked: Container[str]) -> dict[str, object]:
        node, end = self.node, self.certificate.not_valid_after_utc
        return {
            "fingerprint": node.fingerprint,
            "role": node.role,
            "instance": node.name,
            "services": node.services,
            "hosts": hosts_of(self.certificate),
            "origin": node.origin,
            "not_after": format_time(end),
            "state": self.state(revoked),
        }


class Administrator(NamedTuple):
    name: str
    credential: Credential
    """An authority's."""
    database: Database

    async def invite(self, invitation: Invitation) -> None:
        details = {
            "origin": invitation.origin,
            "role": invitation.node_role,
            "instance": invitation.instance,
            "services": invitation.services,
            "hosts": invitation.hosts,
            "gateway": invitation.gateway,
            "expires_at": invitation.expires_at,
        }
        await self.record("token.created", details)
        async with self.database.connection() as connection:
            signed = invitation.signed_by(self.credential)
            await node_store.add_token(connection, invitation, signed)

    async def revoke(self, fingerprint: str, node: Node | None, authorities: Authorities) -> None:
        known = {"role": node.role, "instance": node.name, "origin": node.origin} if node else {}
        await self.record("node.revoked", {"key_fingerprint": fingerprint, **known})
        until = max(each.not_valid_after_utc for each in authorities)
        signed = Revocation(fingerprint, until).signed_by(self.credential)
        async with self.database.connection() as connection:
            origin = node.origin if node else None
            await node_store.add_revocation(connection, fingerprint, origin, signed)

    async def record(self, event: str, details: dict[str, object]) -> None:
        async with AuditLog(PostgresStore(self.database, self.credential)) as audit:
            await record_durably(audit, event, {**details, "by": self.name})


async def list_nodes(connection: Connection, authorities: Authorities) -> list[Listed]:
    """Those whose certificates are genuine, in date or not."""
    listed = []
    for certificate in await node_store.all_certificates(connection):
        try:
            node = node_of(certificate, authorities, certificate.not_valid_after_utc)
        except InvalidValueError:
            continue
        listed.append(Listed(node, certificate))
    return sorted(listed, key=lambda each: (each.node.role, each.node.services, each.node.name))


def find_node(
    nodes: Sequence[Node], wanted: str, revoked: Container[str]
) -> tuple[str, Node | None]:
    """A whole fingerprint needs no row, so that deleting one cannot shield a node."""
    if is_fingerprint(wanted):
        return wanted, next((node for node in nodes if node.fingerprint == wanted), None)
    is_prefix = len(wanted) >= _SHORTEST_PREFIX
    found = [
        node
        for node in nodes
        if node.name == wanted or (is_prefix and node.fingerprint.startswith(wanted))
    ]
    if not found:
        raise GatepassError(f"there is no node {wanted!a}; see `gatepass auth nodes`")
    found = [node for node in found if node.fingerprint not in revoked] or found[:1]
    if len(found) > 1:
        raise GatepassError(
            f"{len(found)} nodes are called {wanted}; name one by its whole fingerprint from "
            "`gatepass auth nodes --json`"
        )
    return found[0].fingerprint, found[0]
