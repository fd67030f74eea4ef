"""Whom a rotation waits for before its next phase."""

from collections import defaultdict
from collections.abc import Collection, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from cryptography import x509

from gatepass import keys
from gatepass.permissions.bundle import Bundle
from gatepass.pki.certificates import Role
from gatepass.pki.documents import NotGenuineError, Signed
from gatepass.pki.keyring import Lineage, trusted_in
from gatepass.pki.succession import Phase
from gatepass.pki.trust import Trust, ca_fingerprint, has_switched
from gatepass.registry.database import Connection
from gatepass.times import format_time
from gatepass_operator.authority.administering import list_nodes
from gatepass_operator.authority.enrolments import pod_of, read_enrolments
from gatepass_operator.authority.invitations import Invitation
from gatepass_operator.authority.node_store import RevokedNodes
from gatepass_operator.rotation.receipts import Receipt, read_receipts

_UNUSED_TOKENS = """
    SELECT digest, body, signer, signature FROM gatepass_join_tokens
    WHERE used_by IS NULL AND expires_at > now() LIMIT 10000
"""
_HAS_ROWS = "SELECT EXISTS (SELECT FROM permission_registry WHERE subject_public_key_spki_der = $1)"


class Party(NamedTuple):
    """Someone who must follow, and which receipts are theirs. None matches anything."""

    title: str
    role: Role
    key: str | None = None
    instance: str | None = None


class Laggard(NamedTuple):
    who: str
    why: str
    follows: bool = True
    """False if only time or a person can end the wait."""


@dataclass(frozen=True)
class Estate:
    """What an installation is running, as far as Postgres cannot say."""

    processes: Sequence[Party] = ()
    pods: Container[str] = ()
    """Those that run, each as an enrolment names its holder."""
    bundles: Collection[Bundle] = ()
    is_planning: bool = False
    """Whether a control plane is there to bring the bundles up to date."""
    laggards: Sequence[Laggard] = ()


async def find_laggards(
    connection: Connection, lineage: Lineage, estate: Estate, now: datetime
) -> list[Laggard]:
    if lineage.phase is Phase.STEADY:
        return []
    trust = Trust(trusted_in(lineage))
    revoked = RevokedNodes(trust, estate.bundles)
    await revoked.read(connection)
    receipts = await read_receipts(connection)
    parties = [
        *estate.processes,
        *await _nodes(connection, trust, estate, revoked, now),
        *await _sidecars(connection, trust, estate, now),
    ]
    sessions = [each for each in receipts if each.role == Role.USER and each.key not in revoked]
    return [
        *estate.laggards,
        *(_bundles(estate.bundles, trust) if estate.is_planning else ()),
        *behind(parties, receipts, trust),
        *_sessions(sessions, trust),
        *await _tokens(connection, lineage, trust),
    ]


def behind(
    parties: Iterable[Party], receipts: Sequence[Receipt], trust: Trust
) -> Iterator[Laggard]:
    by_key = defaultdict[str, list[Receipt]](list)
    for receipt in receipts:
        by_key[receipt.key].append(receipt)
    for party in parties:
        theirs = [
            each
            for each in (receipts if party.key is None else by_key[party.key])
            if each.role == party.role and each.trusts == trust.revision
            if (bool(each.instance) if party.instance is None else each.instance == party.instance)
        ]
        if not theirs:
            yield Laggard(party.title, "has not confirmed the present list of CAs")
        elif all(each.issuer != ca_fingerprint(trust[0]) for each in theirs):
            yield Laggard(party.title, "has not renewed its certificate")


async def _nodes(
    connection: Connection, trust: Trust, estate: Estate, revoked: Container[str], now: datetime
) -> list[Party]:
    parties = []
    for node, certificate in await list_nodes(connection, trust):
        is_gone = pod_of(node.origin) is not None and node.origin not in estate.pods
        if is_gone or node.fingerprint in revoked or certificate.not_valid_after_utc < now:
            continue
        parties.append(Party(f"{node.role} {node.name}", node.role, node.fingerprint, ""))
        if node.role is Role.GATEWAY:  # Its bundle and its listener follow apart from its identity.
            parties.append(Party(f"the listener of {node.name}", node.role, node.fingerprint))
    return parties


async def _sidecars(
    connection: Connection, trust: Trust, estate: Estate, now: datetime
) -> list[Party]:
    parties = []
    for each in await read_enrolments(connection):
        if each.not_after <= now or not each.is_genuine(trust):
            continue
        if pod := pod_of(each.holder):
            title, is_live = f"pod {pod[0]}/{pod[1]}", each.holder in estate.pods
        else:
            title = f"the sidecar of {each.subject.identity}"
            is_live = estate.is_planning and await connection.fetchval(_HAS_ROWS, each.subject.key)
        if is_live:
            parties.append(Party(title, Role.WORKLOAD, keys.fingerprint(each.subject.key), ""))
    return parties


def _bundles(bundles: Iterable[Bundle], trust: Trust) -> Iterator[Laggard]:
    for bundle in bundles:
        signers = (x509.load_der_x509_certificate(each.signer) for each in bundle.warrants.values())
        if bundle.authorities.encode() != trust.pem:
            yield Laggard(f"bundle {bundle.revision}", "does not have the present list of CAs")
        elif any(each.issuer != trust[0].subject for each in signers):
            yield Laggard(f"bundle {bundle.revision}", "has warrants under the retiring CA")


def _sessions(sessions: Iterable[Receipt], trust: Trust) -> Iterator[Laggard]:
    """A session is never renewed: it lasts until it ends, under the CA that began it."""
    signing, *others = map(ca_fingerprint, trust)
    for each in sessions:
        who, end = f"the session of {each.name!a}", format_time(each.expires_at)
        if each.issuer in others:
            yield Laggard(who, f"is under the retiring CA until {end}", follows=False)
        elif each.issuer == signing and each.trusts != trust.revision and not has_switched(trust):
            why = f"learns of the next CA at its next command, or ends at {end}"
            yield Laggard(who, why, follows=False)


async def _tokens(connection: Connection, lineage: Lineage, trust: Trust) -> list[Laggard]:
    """One from before the rotation carries only the old CA, so could verify no renewed gateway."""
    laggards = []
    for digest, *signed in await connection.fetch(_UNUSED_TOKENS):
        try:
            invitation = Invitation.verified(Signed(*signed), trust, digest)
        except NotGenuineError:
            continue
        if lineage.next and lineage.since and invitation.created_at < lineage.since:
            why = f"knows only the present CA, and expires at {format_time(invitation.expires_at)}"
            laggards.append(Laggard(f"the unused {invitation.origin}", why, follows=False))
    return laggards
