"""AAuthPolicy: which signed callers from outside may use a Gateway's routes."""

import json
from collections.abc import Iterator
from datetime import timedelta
from enum import StrEnum, auto
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, StrictBool, StrictStr

from gatepass.errors import InvalidValueError
from gatepass.http import conditions
from gatepass.http.origins import Origin, parse_origin
from gatepass.resources.backend import SecretEntry
from gatepass.resources.base import Column, Fault, FieldPath, Model, Resource
from gatepass.resources.checked import one_of
from gatepass.resources.fields import Authorities, Duration, Name, Network, at_most, matching

RESOURCE_KEY = "resource_key"
"""The name under which a gateway is given the key that signs resource tokens."""

_COMPONENT = (
    r"@(method|authority|path|query|scheme|target-uri|request-target)|[a-z0-9!#$%&'*+.^_`|~-]+"
)


def _check_origin(text: str) -> str:
    return str(parse_origin(text.strip().lower().removesuffix("/")))


def _check_condition(text: str) -> str:
    conditions.Condition(text)
    return text


def _check_jwks(text: str) -> str:
    from gatepass.aauth import errors, issuers, keys

    try:
        issuers.read_jwks(text.encode())
        listed = json.loads(text)["keys"]
        for jwk in listed:
            keys.read_jwk(jwk)
    except errors.SignatureError as error:
        raise InvalidValueError(error.detail) from None
    if not listed or not all(isinstance(jwk.get("kid"), str) for jwk in listed):
        raise InvalidValueError("must list at least one key, and give each a `kid`")
    return text


_Origin = Annotated[StrictStr, Field(max_length=300), AfterValidator(_check_origin)]
_Condition = Annotated[
    StrictStr, Field(max_length=conditions.MAX_LENGTH), AfterValidator(_check_condition)
]
_Component = Annotated[
    StrictStr,
    Field(max_length=128),
    AfterValidator(str.lower),
    matching(_COMPONENT, "a header's name, or a derived component such as @query"),
]
_Scope = Annotated[
    StrictStr, Field(max_length=128), matching(r"[!#-\[\]-~]+", "a scope: it has no space or quote")
]
_Text = Annotated[StrictStr, Field(max_length=1024)]


class Mode(StrEnum):
    STRICT = "Strict"
    OPTIONAL = "Optional"
    PERMISSIVE = "Permissive"


class ReplayProtection(StrEnum):
    NONE = auto()
    NONCE = auto()
    REPLICA = auto()
    SHARED = auto()


class StaticKeys(Model):
    issuer: _Origin = Field(description="One of `issuers`.")
    jwks: Annotated[StrictStr, Field(max_length=1 << 14), AfterValidator(_check_jwks)] = Field(
        description="Its public keys, as the JSON text of a JWKS."
    )


class DiscoverySettings(Model):
    networks: tuple[Network, ...] = Field(
        default=(),
        max_length=32,
        description="Private networks in which the listed `issuers` may be. "
        "Only the administrator may set it.",
    )
    ca: Authorities | None = Field(
        default=None,
        description="PEM certificates that verify the listed `issuers`, beside the system's roots.",
    )
    jwks_origins: tuple[_Origin, ...] = Field(
        default=(),
        max_length=32,
        description="Origins at which an issuer may keep its JWKS, other than its own.",
    )
    refetch_interval: Annotated[Duration, at_most("1h")] = Field(
        default=timedelta(minutes=1),
        description="The least time between two refreshes of an issuer's keys. From `1s` to `1h`. "
        "Below `1m`, it holds for the listed `issuers` only.",
    )

    def faults(self) -> Iterator[Fault]:
        if self.refetch_interval < timedelta(seconds=1):
            yield Fault(("refetchInterval",), "must be at least 1s")


class ScopeDescription(Model):
    scope: _Scope = Field(description="The scope.")
    description: _Text = Field(description="What it allows, in Markdown.")


class ResourceSettings(Model):
    name: _Text | None = Field(default=None, description="Shown to the person who consents.")
    description: _Text | None = Field(default=None, description="Likewise, in Markdown.")
    scope_descriptions: tuple[ScopeDescription, ...] = Field(
        default=(), max_length=32, description="Likewise, for each scope."
    )
    key_ref: SecretEntry | None = Field(
        default=None, description="An Ed25519 or P-256 private key, in PEM, for resource tokens."
    )
    access_server: _Origin | None = Field(
        default=None,
        description="The issuer to which resource tokens are addressed. "
        "Without it, the caller's person server is.",
    )
    legacy_tokens: StrictBool = Field(
        default=False,
        description="Answers an agent token with a resource token, as the earlier drafts do.",
    )


class AAuthPolicySpec(Model):
    routes: tuple[Name, ...] | None = Field(
        default=None,
        min_length=1,
        max_length=64,
        description="The routes that it governs. Without it, the whole Gateway's.",
    )
    gateway_ref: Name | None = Field(
        default=None, description="The Gateway that has them. Without it, the default one."
    )
    mode: Annotated[Mode, one_of(Mode)] = Field(
        default=Mode.STRICT,
        description="`Strict` demands a valid signature. `Optional` also lets unsigned requests "
        "pass. `Permissive` treats any that fails as unsigned. `allow` holds in all three.",
    )
    required_scheme: Literal["hwk", "jwks_uri", "jwt"] = Field(
        default="hwk", description="The weakest scheme that will do: `hwk` < `jwks_uri` < `jwt`."
    )
    required_token: Literal["agent", "person", "auth"] | None = Field(
        default=None,
        description="The token that a caller must present. An auth token also does for `person`.",
    )
    required_scopes: tuple[_Scope, ...] = Field(
        default=(), max_length=32, description="Scopes that an auth token must grant, all of them."
    )
    allow: _Condition | None = Field(
        default=None, description="CEL over `aauth.*` and `request.*`, which must yield true."
    )
    issuers: tuple[_Origin, ...] = Field(
        default=(),
        max_length=64,
        description="Those whose word counts about people and scopes. Any other issuer speaks "
        "only for its own agents.",
    )
    static_keys: tuple[StaticKeys, ...] = Field(
        default=(), max_length=16, description="Keys of issuers that are never to be fetched."
    )
    audience: _Origin | None = Field(
        default=None,
        description="The URL by which callers know these routes. Requests must be signed for it, "
        "and person and auth tokens must name it.",
    )
    allow_insecure_http_issuer: StrictBool = Field(
        default=False,
        description="For development: lets issuers be on loopback, and use http there. "
        "Only the administrator may set it.",
    )
    strict_drafts: StrictBool = Field(
        default=False, description="Refuses what only the earlier drafts allow."
    )
    signature_window: Annotated[Duration, at_most("10m")] = Field(
        default=timedelta(minutes=1),
        description="How far a signature's `created` may be from now. From `1s` to `10m`.",
    )
    additional_components: tuple[_Component, ...] = Field(
        default=(),
        max_length=16,
        description="What a signature must also cover, such as `@query` or `content-digest`.",
    )
    replay_protection: Annotated[ReplayProtection, one_of(ReplayProtection)] = Field(
        default=ReplayProtection.NONCE,
        description="`shared` accepts a signature once among all replicas, and `replica` once in "
        "each. `nonce` is `replica` for the signatures that have a nonce.",
    )
    discovery: DiscoverySettings = Field(
        default=DiscoverySettings(), description="How issuers' keys are fetched."
    )
    resource: ResourceSettings = Field(
        default=ResourceSettings(),
        description="Resource metadata and resource tokens. They need `audience`.",
    )

    @property
    def needed_token(self) -> str | None:
        return "auth" if self.required_scopes else self.required_token

    def secret_entries(self) -> dict[str, SecretEntry]:
        """What it needs from Secrets, under the names by which a gateway is given them."""
        return {RESOURCE_KEY: self.resource.key_ref} if self.resource.key_ref else {}

    def admin_only_fields(self) -> Iterator[FieldPath]:
        """Within the spec, the settings in use that open loopback or a private network."""
        if self.allow_insecure_http_issuer:
            yield ("allowInsecureHttpIssuer",)
        if self.discovery.networks:
            yield ("discovery", "networks")
        yield from (field for field, origin in self._fetched() if origin.is_loopback)

    def faults(self) -> Iterator[Fault]:
        if self.signature_window < timedelta(seconds=1):
            yield Fault(("signatureWindow",), "must be at least 1s")
        for field, origin in self._fetched():
            if origin.scheme == "http" and not origin.is_loopback:
                yield Fault(field, "must be https; http is only for loopback")
            elif origin.scheme == "http" and not self.allow_insecure_http_issuer:
                yield Fault(field, "must be https, unless allowInsecureHttpIssuer is set")
        keyed = [each.issuer for each in self.static_keys]
        for index, issuer in enumerate(keyed):
            if issuer not in self.issuers:
                yield Fault(("staticKeys", index, "issuer"), "must be one of `issuers`")
            elif issuer in keyed[:index]:
                yield Fault(("staticKeys", index, "issuer"), f"{issuer} is listed twice")
        yield from self._token_faults()

    def _token_faults(self) -> Iterator[Fault]:
        if self.required_scopes and self.required_token not in (None, "auth"):
            yield Fault(("requiredScopes",), "go only with an auth token")
        if self.needed_token in ("person", "auth"):
            for name, value in (("audience", self.audience), ("issuers", self.issuers)):
                if not value:
                    yield Fault((name,), f"is required to accept {self.needed_token} tokens")
        elif self.resource != ResourceSettings() and not self.audience:
            yield Fault(("audience",), "is required by `resource`")
        if self.resource.access_server not in (None, *self.issuers):
            yield Fault(("resource", "accessServer"), "must be one of `issuers`")
        if self.resource.legacy_tokens and self.strict_drafts:
            yield Fault(("resource", "legacyTokens"), "cannot go with strictDrafts")
        if self.resource.legacy_tokens and not self.resource.key_ref:
            yield Fault(("resource", "keyRef"), "is required by legacyTokens")

    def _fetched(self) -> Iterator[tuple[FieldPath, Origin]]:
        for index, issuer in enumerate(self.issuers):
            yield ("issuers", index), parse_origin(issuer)
        for index, origin in enumerate(self.discovery.jwks_origins):
            yield ("discovery", "jwksOrigins", index), parse_origin(origin)


class AAuthPolicy(Resource):
    """Which callers from outside may use a Gateway's routes, by their HTTP message signatures.

    A route that no AAuthPolicy governs denies every request.
    """

    kind = "AAuthPolicy"
    plural = "aauthpolicies"
    short_name = "gpaa"
    columns = (
        Column("Mode", ".spec.mode"),
        Column("Scheme", ".spec.requiredScheme"),
        Column("Routes", ".spec.routes"),
        Column("Audience", ".spec.audience", wide=True),
    )

    spec: AAuthPolicySpec = Field(description="The routes and what they demand.")
