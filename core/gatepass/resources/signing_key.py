"""SigningKey: who may delegate what."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, StrictStr

from gatepass import keys
from gatepass.errors import InvalidValueError
from gatepass.identities import MAX_IDENTITY_LENGTH, USER_PREFIX, check_free_name, check_identity
from gatepass.resources.base import INTERVAL, Column, Fault, Model, Resource, Rule, interval_faults
from gatepass.resources.fields import Name, Network, Pattern, PublicKey, Time, matching
from gatepass.resources.secret import EntryName

_ONE_SOURCE = Rule(
    Fault(("publicKey",), "give either publicKey or secretRef, not both"),
    "!has(self.publicKey) || !has(self.secretRef)",
)


def _check_subject_glob(glob: str) -> str:
    check = check_identity if glob.startswith(USER_PREFIX) else check_free_name
    if set(check(glob)) & set("?[]"):
        raise InvalidValueError(f"{glob!r} is not a glob: only `*` is a wildcard")
    return glob


NamespaceGlob = Annotated[
    StrictStr,
    Field(max_length=63),
    matching(
        r"[a-z0-9*]([-a-z0-9*]*[a-z0-9*])?", "a namespace or a glob: use a-z, 0-9, `-` and `*`"
    ),
]
_SubjectGlob = Annotated[
    StrictStr, Field(max_length=MAX_IDENTITY_LENGTH), AfterValidator(_check_subject_glob)
]


class Delegation(Model):
    crd_rules = (INTERVAL,)

    destination: Pattern = Field(
        description="What the key may permit. It must cover the whole of a Permission's "
        "destination."
    )
    networks: tuple[Network, ...] = Field(
        default=(),
        max_length=64,
        description="The private networks that names under a wildcard may resolve to. Loopback "
        "and link-local addresses must be named as a `destination` instead.",
    )
    inspect: Literal["required"] | None = Field(
        default=None, description="With `required`, this delegation never yields a raw tunnel."
    )
    not_before: Time | None = Field(default=None, description="When the delegation starts.")
    not_after: Time | None = Field(default=None, description="When the delegation ends.")

    def faults(self) -> Iterator[Fault]:
        return interval_faults(self.not_before, self.not_after)


class SecretRef(Model):
    name: Name = Field(description="The name of the Secret.")
    key: EntryName | None = Field(
        default=None,
        description="The entry that holds the key. Without it: the Secret's only entry if it has "
        "exactly one, and otherwise `tls.key`.",
    )


class SigningKeySpec(Model):
    crd_rules = (INTERVAL, _ONE_SOURCE)

    namespaces: tuple[NamespaceGlob, ...] = Field(
        default=(),
        max_length=1024,
        description="The namespaces whose Permissions the key accepts, as names or globs with "
        "`*`. When empty, only the administrator's.",
    )
    delegations: tuple[Delegation, ...] = Field(
        min_length=1,
        max_length=1024,
        description="The destinations that the key may permit, each listed once.",
    )
    subjects: tuple[_SubjectGlob, ...] = Field(
        default=(),
        max_length=1024,
        description="The free names that Permissions may give to pinned keys, and those that they "
        "may act `onBehalfOf`, as globs with `*`. When empty, only the administrator's namespace "
        "may use either. When set, it binds every namespace.",
    )
    secret_ref: SecretRef | None = Field(
        default=None,
        description="A Secret in the administrator's namespace that holds a P-256 private key in "
        "PEM. With neither this nor `publicKey`, a key is generated.",
    )
    public_key: PublicKey | None = Field(
        default=None,
        description="The public half of a P-256 key that signs offline. Excludes `secretRef`.",
    )
    not_before: Time | None = Field(default=None, description="When the key becomes valid.")
    not_after: Time | None = Field(default=None, description="When the key expires.")

    def faults(self) -> Iterator[Fault]:
        yield from interval_faults(self.not_before, self.not_after)
        if self.public_key is not None and self.secret_ref is not None:
            yield _ONE_SOURCE.fault
        if self.public_key is not None and not keys.is_p256(self.public_key):
            yield Fault(("publicKey",), "a signing key must be ECDSA P-256")
        seen = set()
        for index, delegation in enumerate(self.delegations):
            if delegation.destination in seen:
                field = ("delegations", index, "destination")
                yield Fault(field, f"{delegation.destination} is delegated twice")
            seen.add(delegation.destination)


class SigningKey(Resource):
    """A key that signs permissions, with the destinations and namespaces that it may sign for."""

    kind = "SigningKey"
    plural = "signingkeys"
    short_name = "gpkey"
    columns = (Column("Namespaces", ".spec.namespaces"), Column("Expires", ".spec.notAfter"))
    namespaced = False

    spec: SigningKeySpec = Field(description="The key, and what is delegated to it.")
