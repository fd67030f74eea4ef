"""Enrolments: the authority's signed word that a key belongs to a ServiceAccount, for a time."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from gatepass import keys
from gatepass.permissions.rows import Subject
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role, is_issued_by, role_of
from gatepass.registry.database import Connection
from gatepass.registry.lookup import time_column
from gatepass.times import format_time

_READ = f"""
    SELECT identity, public_key, holder, {time_column("not_after")}, signer, signature, is_planned
    FROM gatepass_enrolments
"""  # noqa: S608
# A holder has one key at a time, which also bounds what one pod can make the operator sign.
_WRITE = """
    WITH replaced AS (
        DELETE FROM gatepass_enrolments WHERE holder = $3 AND (identity, public_key) <> ($1, $2))
    INSERT INTO gatepass_enrolments VALUES ($1, $2, $3, $4, $5, $6)
    ON CONFLICT (identity, public_key)
    DO UPDATE SET holder = $3, not_after = $4, signer = $5, signature = $6
"""
_MARK_PLANNED = """
    UPDATE gatepass_enrolments SET is_planned = true
    WHERE NOT is_planned
      AND (identity, public_key) IN (SELECT * FROM unnest($1::text[], $2::bytea[]))
"""
# By signature, so that an enrolment which has just been renewed is not deleted with its old self.
_DELETE = "DELETE FROM gatepass_enrolments WHERE signature = ANY ($1)"


@dataclass(frozen=True)
class Enrolment:
    subject: Subject
    holder: str
    """The pod, or the run of `up`, that has the key. The enrolment ends when its holder does,
    which the source of resources knows: so putting an old one back in Postgres restores nothing."""
    not_after: datetime
    signer: bytes = b""
    """The authority's certificate, in DER."""
    signature: bytes = b""

    def signed_text(self) -> bytes:
        identity, key = self.subject
        fields = [identity, key.hex(), self.holder, format_time(self.not_after)]
        return b"gatepass-enrolment-v1\n" + json.dumps(fields).encode()

    def signed_by(self, authority: Credential) -> Self:
        signer = authority.certificate.public_bytes(Encoding.DER)
        return replace(self, signer=signer, signature=keys.sign(authority.key, self.signed_text()))

    def is_genuine(self, authorities: Sequence[x509.Certificate]) -> bool:
        try:
            signer = x509.load_der_x509_certificate(self.signer)
        except (ValueError, x509.InvalidVersion):
            return False
        return (
            is_issued_by(signer, authorities)
            and role_of(signer) is Role.AUTHORITY
            and self.not_after <= signer.not_valid_after_utc
            and keys.verifies(keys.spki_of(signer.public_key()), self.signed_text(), self.signature)
        )


def pod_holder(namespace: str, name: str, uid: str) -> str:
    return f"pod/{namespace}/{name}/{uid}"


def pod_of(holder: str) -> tuple[str, str, str] | None:
    match holder.split("/"):
        case ["pod", namespace, name, uid]:
            return namespace, name, uid
    return None


async def read_enrolments(connection: Connection) -> dict[Enrolment, bool]:
    """Each, with whether its sidecar has been told that its rows are written."""
    records = await connection.fetch(_READ)
    return {Enrolment(Subject(*record[:2]), *record[2:6]): record[6] for record in records}


async def mark_planned(connection: Connection, subjects: Sequence[Subject]) -> None:
    await connection.execute(_MARK_PLANNED, *zip(*subjects, strict=True))


async def write_enrolment(connection: Connection, enrolment: Enrolment) -> None:
    signed = enrolment.holder, enrolment.not_after, enrolment.signer, enrolment.signature
    await connection.execute(_WRITE, *enrolment.subject, *signed)


async def delete_enrolments(connection: Connection, enrolments: Sequence[Enrolment]) -> None:
    await connection.execute(_DELETE, [enrolment.signature for enrolment in enrolments])
