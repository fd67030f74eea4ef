"""The stored format, version 1: what is hashed and what is signed. docs/audit.md describes it.

Instants are whole microseconds since 1970, which is exactly what Postgres stores.
"""

import re
import secrets
import struct
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property
from hashlib import sha256
from typing import NamedTuple, Self

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm

from gatepass import keys
from gatepass.pki.certificates import Role, is_issued_by, role_of
from gatepass.times import BEGINNING

FORMAT = 1
WRITER_ROLES = (Role.GATEWAY, Role.OPERATOR, Role.AUTHORITY)

BOOKKEEPING = "chain."
"""The prefix of the events that are about the log itself."""
OPENED = "chain.opened"
CLOSED = "chain.closed"
WITNESSED = "chain.witnessed"
PRUNED = "chain.pruned"
FORGED = "chain.forged"

_MICROSECOND = timedelta(microseconds=1)
_pack_record = struct.Struct(">qqI").pack


def now_micros() -> int:
    return time.time_ns() // 1000


def to_micros(instant: datetime) -> int:
    return (instant - BEGINNING) // _MICROSECOND


def from_micros(micros: int) -> datetime:
    return BEGINNING + micros * _MICROSECOND


def new_chain_id(role: Role) -> str:
    return f"{role}-{secrets.token_hex(6)}"


def record_hash(previous: bytes, seq: int, at: int, event: str, details: str) -> bytes:
    name = event.encode()
    return sha256(previous + _pack_record(seq, at, len(name)) + name + details.encode()).digest()


class Record(NamedTuple):
    chain: str
    seq: int
    at: int
    event: str
    details: str
    hash: bytes


class Position(NamedTuple):
    """A record's place and hash, which stand for all that its chain held until then."""

    chain: str
    seq: int
    hash: bytes

    def to_details(self) -> dict[str, object]:
        return {"chain": self.chain, "seq": self.seq, "hash": self.hash.hex()}

    @classmethod
    def from_details(cls, details: object) -> Self | None:
        match details:
            case {"chain": str(chain), "seq": int(seq), "hash": str(digest)} if (
                chain.isprintable() and 0 <= seq < 1 << 63 and re.fullmatch("[0-9a-f]{64}", digest)
            ):
                return cls(chain, int(seq), bytes.fromhex(digest))
        return None


@dataclass(frozen=True)
class Chain:
    id: str
    format: int
    opened_at: int
    certificate: bytes
    """The writer's, in DER."""

    @cached_property
    def genesis(self) -> bytes:
        """What the first record's hash follows on from."""
        text = (
            f"gatepass-audit-chain-v{self.format}\n"
            f"id={self.id}\n"
            f"opened_at={self.opened_at}\n"
            f"certificate={sha256(self.certificate).hexdigest()}\n"
        )
        return sha256(text.encode()).digest()


@dataclass(frozen=True)
class Checkpoint:
    chain: str
    seq: int
    hash: bytes
    at: int
    closed: bool
    signature: bytes = b""

    @property
    def position(self) -> Position:
        return Position(self.chain, self.seq, self.hash)

    def signed_text(self, chain: Chain) -> bytes:
        # The genesis is here too, because pruning removes the record that covered it.
        return (
            "gatepass-audit-checkpoint-v1\n"
            f"chain={self.chain}\n"
            f"genesis={chain.genesis.hex()}\n"
            f"seq={self.seq}\n"
            f"hash={self.hash.hex()}\n"
            f"at={self.at}\n"
            f"closed={'true' if self.closed else 'false'}\n"
        ).encode()

    def signed(self, chain: Chain, key: keys.PrivateKey) -> Self:
        return replace(self, signature=keys.sign(key, self.signed_text(chain)))


class Seal(NamedTuple):
    """A checkpoint with its chain: all that is needed to verify it away from the database."""

    chain: Chain
    checkpoint: Checkpoint


@dataclass(frozen=True)
class Writer:
    """The owner of a chain, once its certificate has been accepted."""

    chain: Chain
    role: Role
    spki: bytes

    def has_signed(self, checkpoint: Checkpoint) -> bool:
        return keys.verifies(self.spki, checkpoint.signed_text(self.chain), checkpoint.signature)


def writer_of(chain: Chain, authorities: Sequence[x509.Certificate]) -> Writer | str:
    """Who owns `chain`, or why nobody does. Dates are judged at the chain's opening."""
    if chain.format != FORMAT:
        return f"it has format {chain.format}, and this release reads only format {FORMAT}"
    try:
        certificate = x509.load_der_x509_certificate(chain.certificate)
        spki = keys.spki_of(certificate.public_key())
    except (ValueError, x509.InvalidVersion, UnsupportedAlgorithm):
        return "its certificate is malformed"
    issuers = [issuer for issuer in authorities if is_issued_by(certificate, [issuer])]
    if not issuers:
        return "its certificate is not from this installation's CA"
    role = role_of(certificate)
    if role is None or role not in WRITER_ROLES:
        return f"its certificate has the role {role}, which may not own a chain"
    if not re.fullmatch(f"{role}-[0-9a-f]{{12}}", chain.id):
        return f"its name does not fit its certificate's role, {role}"
    if not is_valid_at(certificate, chain.opened_at) or not any(
        is_valid_at(issuer, chain.opened_at) for issuer in issuers
    ):
        return "its certificate was not valid when it was opened"
    return Writer(chain, role, spki)


def is_valid_at(certificate: x509.Certificate, at: int) -> bool:
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    return to_micros(start) <= at <= to_micros(end)
