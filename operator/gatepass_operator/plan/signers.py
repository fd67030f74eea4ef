"""SigningKeys, joined with their key material."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import lru_cache
from typing import Protocol

from gatepass import keys
from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass.permissions.bundle import PinnedDelegation, PinnedSigner
from gatepass.permissions.rows import DelegationRow, Interval, KeyRow
from gatepass.resources.signing_key import Delegation, SigningKey, SigningKeySpec
from gatepass.times import BEGINNING, FOREVER, format_time
from gatepass_operator.plan.status import Fault, Status, StatusReason, status_of

Secrets = Mapping[str, Mapping[str, bytes]]
"""The administrator's Secrets by name, and other namespaces' by `namespace/name`."""

GENERATED_KEYS = "gatepass-signing-keys"
"""The Secret that holds each generated key, under the name of its SigningKey."""

WHOLE_KEY = ""
"""Stands, among a key's revoked destinations, for the key itself."""


def secret_key(namespace: str, name: str, admin_namespace: str) -> str:
    """Where a Secret stands among `Secrets`. No name holds a slash, so none crosses namespaces."""
    return name if namespace == admin_namespace else f"{namespace}/{name}"


class Timed(Protocol):
    @property
    def not_before(self) -> datetime | None: ...
    @property
    def not_after(self) -> datetime | None: ...


@dataclass(frozen=True)
class Signer:
    name: str
    spec: SigningKeySpec
    public_key: bytes | None = None
    private_key: keys.PrivateKey | None = field(default=None, compare=False, repr=False)
    revoked: frozenset[str] = frozenset()
    fault: Fault | None = None
    """Why it can sign nothing."""

    @property
    def delegations(self) -> list[Delegation]:
        return [d for d in self.spec.delegations if str(d.destination) not in self.revoked]

    def status(self, now: datetime) -> Status:
        faults = [self.fault or time_fault(interval_of(self.spec), now, "the key")]
        faults += [
            Fault(StatusReason.REVOKED, f"the delegation of {each} was revoked in the registry")
            for each in sorted(self.revoked - {WHOLE_KEY})
        ]
        return status_of(list(filter(None, faults)), "the key is in force")

    def key_row(self) -> KeyRow | None:
        if self.public_key is None:
            return None
        return KeyRow(
            key_id=self.name, public_key=self.public_key, **self._times(self.spec, WHOLE_KEY)
        )

    def delegation_rows(self) -> frozenset[DelegationRow]:
        named = {str(each.destination): each for each in self.spec.delegations}
        return frozenset(
            DelegationRow(key_id=self.name, destination=name, **self._times(each, name))
            for name, each in named.items()
        )

    def pinned(self) -> PinnedSigner | None:
        if self.fault or self.public_key is None:
            return None
        return PinnedSigner(
            public_key=self.public_key,
            signs_leases=self.private_key is not None,
            not_before=self.spec.not_before or BEGINNING,
            not_after=self.spec.not_after or FOREVER,
            delegations=tuple(map(_pinned_delegation, self.delegations)),
            inspected=tuple(each.destination for each in self.spec.delegations if each.inspect),
        )

    def reach(self, destination: Destination) -> list[PinnedDelegation]:
        """Its delegations that cover `destination`, each for no longer than the key lasts."""
        return [
            _pinned_delegation(each, self.spec)
            for each in self.delegations
            if not self.fault and each.destination.covers(destination)
        ]

    def _times(self, part: Timed, mark: str) -> dict[str, datetime]:
        times = {"not_before": part.not_before or BEGINNING, "not_after": part.not_after or FOREVER}
        return times | ({"revoked_at": BEGINNING} if mark in self.revoked else {})


def wants_generated_key(key: SigningKey) -> bool:
    return key.spec.public_key is None and key.spec.secret_ref is None


def resolve_signers(
    signing_keys: Iterable[SigningKey],
    secrets: Secrets,
    revoked: Mapping[str, frozenset[str]],
    foreign_keys: Mapping[bytes, str],
) -> dict[str, Signer]:
    signers: dict[str, Signer] = {}
    holders = dict(foreign_keys)  # the registry takes a public key under one name only
    for key in sorted(signing_keys, key=_age):
        signer = _with_material(key, secrets)
        marks = revoked.get(signer.name, frozenset())
        if signer.public_key and holders.setdefault(signer.public_key, signer.name) != signer.name:
            message = (
                f"the same key is already in use under the name {holders[signer.public_key]!r}"
            )
            signer = Signer(signer.name, key.spec, fault=Fault(StatusReason.CONFLICT, message))
        elif WHOLE_KEY in marks:
            message = "the key was revoked in the registry; delete it and create it anew"
            signer = replace(signer, fault=Fault(StatusReason.REVOKED, message))
        signers[signer.name] = replace(signer, revoked=marks)
    return signers


def interval_of(*parts: Timed) -> Interval:
    """The time that all of `parts` share. It may be empty."""
    return Interval(
        not_before=max(part.not_before or BEGINNING for part in parts),
        not_after=min(part.not_after or FOREVER for part in parts),
    )


def time_fault(interval: Interval, now: datetime, what: str) -> Fault | None:
    if now >= interval.not_after:
        message = f"{what} expired at {format_time(interval.not_after)}"
        return Fault(StatusReason.EXPIRED, message, ("spec", "notAfter"))
    if now < interval.not_before:
        message = f"{what} begins at {format_time(interval.not_before)}"
        return Fault(StatusReason.NOT_YET_VALID, message, ("spec", "notBefore"))
    return None


def _age(key: SigningKey) -> tuple[datetime, str]:
    return key.metadata.creation_timestamp or FOREVER, key.metadata.name


def _with_material(key: SigningKey, secrets: Secrets) -> Signer:
    name, spec = key.metadata.name, key.spec
    if spec.public_key is not None:
        return Signer(name, spec, spec.public_key)
    secret, entry = GENERATED_KEYS, name
    if reference := spec.secret_ref:
        entries = list(secrets.get(reference.name, ()))
        secret, entry = (
            reference.name,
            reference.key or (entries[0] if len(entries) == 1 else "tls.key"),
        )

    def unusable(reason: StatusReason, why: str) -> Signer:
        return Signer(name, spec, fault=Fault(reason, why, ("spec", "secretRef")))

    if secret not in secrets:
        return unusable(
            StatusReason.KEY_MISSING, f"Secret {secret} is not in the administrator's namespace"
        )
    if entry not in secrets[secret]:
        return unusable(StatusReason.KEY_MISSING, f"Secret {secret} has no entry {entry}")
    try:
        return Signer(name, spec, *_load(secrets[secret][entry]))
    except InvalidValueError as error:
        return unusable(StatusReason.KEY_INVALID, f"entry {entry} of Secret {secret}: {error}")


@lru_cache(maxsize=1024)
def _load(pem: bytes) -> tuple[bytes, keys.PrivateKey]:
    key = keys.load_private_key(pem)
    return keys.spki_of(key), key


def _pinned_delegation(delegation: Delegation, *bounds: Timed) -> PinnedDelegation:
    interval = interval_of(delegation, *bounds)
    return PinnedDelegation(
        destination=delegation.destination,
        networks=delegation.networks,
        not_before=interval.not_before,
        not_after=interval.not_after,
    )
