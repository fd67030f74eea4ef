"""Permission: who may reach what, and the registry rows that say so."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import datetime
from typing import Annotated, Any

from pydantic import AfterValidator, Field, StrictInt, StrictStr, field_validator

from gatepass.destinations import Destination, parse_pattern
from gatepass.errors import InvalidValueError
from gatepass.globs import MAX_LENGTH
from gatepass.identities import MAX_IDENTITY_LENGTH, check_free_name, check_identity
from gatepass.permissions.ids import derive_permission_id
from gatepass.permissions.mandates import MAX_HOPS, Mandate
from gatepass.permissions.rows import PermissionRow, Subject
from gatepass.permissions.scopes import (
    MAX_PATTERNS,
    Scopes,
    check_cost,
    check_proxy_path,
    check_tunnel_target,
)
from gatepass.resources.base import (
    INTERVAL,
    Column,
    Fault,
    FieldPath,
    Model,
    Resource,
    Rule,
    interval_faults,
)
from gatepass.resources.fields import (
    Name,
    Pattern,
    PublicKey,
    Time,
    parse_base64,
    write_base64,
    written_as,
)

MAX_DESTINATIONS = 256

_ONE_SUBJECT = Rule(
    Fault((), "give either serviceAccount, or identity and publicKey"),
    "has(self.serviceAccount) != (has(self.identity) || has(self.publicKey))",
)
_KEY_WITH_IDENTITY = Rule(
    Fault(("publicKey",), "is required with identity"),
    "has(self.serviceAccount) || !has(self.identity) || has(self.publicKey)",
)
_IDENTITY_WITH_KEY = Rule(
    Fault(("identity",), "is required with publicKey"),
    "has(self.serviceAccount) || !has(self.publicKey) || has(self.identity)",
)
_UNSIGNED = "!has(self.signatures) || size(self.signatures) == 0"
_SIGNED_SUBJECT = Rule(
    Fault(("signatures",), "need a subject with identity and publicKey"),
    f"{_UNSIGNED} || !has(self.subject.serviceAccount)",
)
_SIGNED_START, _SIGNED_END = (
    Rule(Fault((name,), "is required with signatures"), f"{_UNSIGNED} || has(self.{name})")
    for name in ("notBefore", "notAfter")
)
_SIGNED_HOPS = Rule(
    Fault(
        ("maxHops",), "cannot go with signatures: nothing is derived from what is signed offline"
    ),
    f"{_UNSIGNED} || !has(self.maxHops) || self.maxHops == 0",
)


def _parse_signature(text: str) -> bytes:
    signature = parse_base64(text)
    if not signature:
        raise InvalidValueError("is empty; `gatepass permission sign` writes it")
    return signature


_FreeName = Annotated[
    StrictStr, Field(max_length=MAX_IDENTITY_LENGTH), AfterValidator(check_free_name)
]
_Identity = Annotated[
    StrictStr, Field(max_length=MAX_IDENTITY_LENGTH), AfterValidator(check_identity)
]
_ProxyPath = Annotated[StrictStr, Field(max_length=MAX_LENGTH), AfterValidator(check_proxy_path)]
_TunnelTarget = Annotated[
    StrictStr, Field(max_length=MAX_LENGTH), AfterValidator(check_tunnel_target)
]
_SignatureBytes = Annotated[
    bytes, written_as("base64", _parse_signature, write_base64, native=bytes, max_length=128)
]


class PermissionSubject(Model):
    crd_rules = (_ONE_SUBJECT, _KEY_WITH_IDENTITY, _IDENTITY_WITH_KEY)

    service_account: Name | None = Field(
        default=None,
        description="A ServiceAccount in the Permission's namespace. Each of its pods gets the "
        "permission for a key of its own.",
    )
    identity: _FreeName | None = Field(
        default=None,
        description="A free name for the holder of `publicKey`. It cannot start with "
        "`system:serviceaccount:` or `user:`.",
    )
    public_key: PublicKey | None = Field(
        default=None, description="The key, of any type, that `identity` is pinned to."
    )

    def faults(self) -> Iterator[Fault]:
        pinned = self.identity is not None or self.public_key is not None
        if pinned == (self.service_account is not None):
            yield _ONE_SUBJECT.fault
        elif pinned and self.public_key is None:
            yield _KEY_WITH_IDENTITY.fault
        elif pinned and self.identity is None:
            yield _IDENTITY_WITH_KEY.fault


class Signature(Model):
    destination: Pattern = Field(description="One of the Permission's `destinations`.")
    signature: _SignatureBytes = Field(
        description="ECDSA P-256 with SHA-256 over the row's signed text, in ASN.1 DER."
    )


class PermissionScopes(Model):
    proxy_path: tuple[_ProxyPath, ...] | None = Field(
        default=None,
        min_length=1,
        max_length=MAX_PATTERNS,
        description="The HTTP requests that are allowed, each as `BACKEND::METHOD /path`. No "
        "wildcard crosses a slash. With this scope, the permission opens no raw tunnel.",
    )
    tunnel_target: tuple[_TunnelTarget, ...] | None = Field(
        default=None,
        min_length=1,
        max_length=MAX_PATTERNS,
        description="The tunnels that are allowed, each as `BACKEND::PROTOCOL HINT`.",
    )

    @field_validator("proxy_path", "tunnel_target", mode="before")
    @classmethod
    def _before_any_is_compiled(cls, patterns: object) -> object:
        if isinstance(patterns, list | tuple):
            check_cost([each for each in patterns if isinstance(each, str)])
        return patterns

    def as_scopes(self) -> Scopes:
        return Scopes(self.proxy_path, self.tunnel_target)

    def faults(self) -> Iterator[Fault]:
        try:
            self.as_scopes()
        except InvalidValueError as error:
            yield Fault((), str(error))


class PermissionSpec(Model):
    crd_rules = (INTERVAL, _SIGNED_SUBJECT, _SIGNED_START, _SIGNED_END, _SIGNED_HOPS)

    signing_key_ref: Name = Field(description="The name of the SigningKey that signs it.")
    subject: PermissionSubject = Field(
        description="Who is permitted: `serviceAccount`, or `identity` with `publicKey`."
    )
    destinations: tuple[Pattern, ...] = Field(
        min_length=1,
        max_length=MAX_DESTINATIONS,
        description="What the subject may reach. Repeats are dropped.",
    )
    not_before: Time | None = Field(default=None, description="When the permission starts.")
    not_after: Time | None = Field(default=None, description="When the permission ends.")
    on_behalf_of: _Identity | None = Field(
        default=None,
        description="Whom the subject acts for, such as `user:alice`. Backends are told both. It "
        "must match the SigningKey's `subjects`.",
    )
    scopes: PermissionScopes | None = Field(
        default=None,
        description="Narrows what is allowed at the destinations. A scope that is left out "
        "restricts nothing.",
    )
    max_hops: Annotated[StrictInt, Field(ge=0, le=MAX_HOPS)] | None = Field(
        default=None,
        description="How many generations of sub-agents may get permissions derived from this "
        "one. By default, none.",
    )
    signatures: tuple[Signature, ...] = Field(
        default=(),
        max_length=MAX_DESTINATIONS,
        description="Offline signatures, as `gatepass permission sign` writes them. They need a "
        "pinned subject, `notBefore` and `notAfter`.",
    )

    @field_validator("destinations")
    @classmethod
    def _drop_repeats(cls, destinations: tuple[Destination, ...]) -> tuple[Destination, ...]:
        return tuple(dict.fromkeys(destinations))

    @property
    def mandate(self) -> Mandate:
        scopes = self.scopes.as_scopes() if self.scopes else Scopes()
        ends = self.not_after if self.max_hops else None
        return Mandate(self.on_behalf_of, scopes, self.max_hops or 0, ends=ends)

    def faults(self) -> Iterator[Fault]:
        yield from interval_faults(self.not_before, self.not_after)
        try:
            self.mandate.checked()
        except InvalidValueError as error:
            yield Fault(("scopes",), str(error))
        if not self.signatures:
            return
        if self.max_hops:
            yield _SIGNED_HOPS.fault
        if self.subject.service_account is not None:
            yield _SIGNED_SUBJECT.fault
        if self.not_before is None:
            yield _SIGNED_START.fault
        if self.not_after is None:
            yield _SIGNED_END.fault
        seen = set()
        for index, signature in enumerate(self.signatures):
            field = ("signatures", index, "destination")
            if signature.destination not in self.destinations:
                yield Fault(field, f"{signature.destination} is not among the destinations")
            elif signature.destination in seen:
                yield Fault(field, f"{signature.destination} is signed twice")
            seen.add(signature.destination)


class Permission(Resource):
    """Lets one subject reach some destinations, under a SigningKey that covers them."""

    kind = "Permission"
    plural = "permissions"
    short_name = "gpperm"
    columns = (
        Column("ServiceAccount", ".spec.subject.serviceAccount"),
        Column("Identity", ".spec.subject.identity"),
        Column("Expires", ".spec.notAfter"),
        Column("OnBehalfOf", ".spec.onBehalfOf", wide=True),
        Column("Key", ".spec.signingKeyRef", wide=True),
        Column("Destinations", ".spec.destinations", wide=True),
    )

    spec: PermissionSpec = Field(description="Who may reach what, and for how long.")

    @property
    def pinned_subject(self) -> Subject | None:
        subject = self.spec.subject
        if subject.identity is None or subject.public_key is None:
            return None
        return Subject(subject.identity, subject.public_key)

    def row(
        self,
        destination: Destination,
        subject: Subject,
        not_before: datetime,
        not_after: datetime,
        *,
        lease: bool = False,
    ) -> PermissionRow:
        """An unsigned row of this Permission."""
        return PermissionRow(
            permission_id=derive_permission_id(
                self.metadata.namespace,
                self.metadata.name,
                str(destination),
                subject.key,
                lease=lease,
            ),
            key_id=self.spec.signing_key_ref,
            subject=subject,
            destination=str(destination),
            not_before=not_before,
            not_after=not_after,
            mandate=self.spec.mandate,
        )

    def offline_rows(self) -> list[PermissionRow]:
        """A row for each destination, with its signature if it has one.

        There are none unless the subject is pinned and both times are given.
        """
        spec, subject = self.spec, self.pinned_subject
        if subject is None or spec.not_before is None or spec.not_after is None:
            return []
        signatures = {entry.destination: entry.signature for entry in spec.signatures}
        return [
            replace(
                self.row(destination, subject, spec.not_before, spec.not_after),
                signature=signatures.get(destination, b""),
            )
            for destination in spec.destinations
        ]

    def written_field(self, field: FieldPath, document: Mapping[str, Any]) -> FieldPath:
        # Dropping a repeat shifts the destinations after it.
        match field:
            case ("spec", "destinations", int(index)) if index < len(self.spec.destinations):
                written = [parse_pattern(text) for text in document["spec"]["destinations"]]
                return ("spec", "destinations", written.index(self.spec.destinations[index]))
        return field
