"""What resources say about people: how they log in, and how many must approve their access."""

from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, StrictBool, StrictInt, StrictStr

from gatepass.errors import InvalidValueError
from gatepass.http.origins import parse_origin
from gatepass.resources.base import Fault, Model
from gatepass.resources.fields import LABEL, Authorities, Duration, Name, at_most, matching

MAX_APPROVALS = 10

Environment = Annotated[
    StrictStr,
    Field(max_length=63),
    matching(LABEL, "an environment: use a-z, 0-9 and `-`, with a letter or digit at each end"),
]
_Threshold = Annotated[StrictInt, Field(ge=1, le=MAX_APPROVALS)]
_Word = Annotated[
    StrictStr, Field(max_length=256), matching("[!-~]+", "printable ASCII without spaces")
]


def _check_issuer(url: str) -> str:
    parts = urlsplit(url)
    if "?" in url or "#" in url:
        raise InvalidValueError("must be a URL with no query or fragment")
    parse_origin(f"{parts.scheme}://{parts.netloc}")
    return url


class AccessTerms(Model):
    environment: Environment | None = Field(
        default=None,
        description="Such as `production`. Policies read it, and it may set the number of "
        "approvals.",
    )
    approvals: _Threshold | None = Field(
        default=None,
        description="How many people must approve a request. Without it, the Gateway's "
        "`approvals` decide.",
    )


class Login(Model):
    issuer: Annotated[_Word, AfterValidator(_check_issuer)] = Field(
        description="The OpenID Connect issuer's URL, exactly as its tokens name it."
    )
    client_id: _Word = Field(description="The public client as which `gatepass login` appears.")
    audience: _Word | None = Field(
        default=None, description="What a token's `aud` must hold. Without it, `clientId`."
    )
    scopes: tuple[_Word, ...] = Field(
        default=("openid",), max_length=32, description="The scopes that a login asks for."
    )
    groups_claim: _Word = Field(
        default="groups", description="The claim that lists a person's groups."
    )
    ca: Authorities | None = Field(
        default=None,
        description="PEM certificates that verify the issuer. Without it, the system's roots do.",
    )
    session_ttl: Annotated[Duration, at_most("30h")] = Field(
        default=timedelta(hours=12), description="How long a login lasts. At most `30h`."
    )
    grant_ttl: Annotated[Duration, at_most("1h")] = Field(
        default=timedelta(minutes=10),
        description="How long a person's permission lasts before it is renewed. At most `1h`.",
    )
    device_flow: StrictBool = Field(
        default=True,
        description="Allows `gatepass login --device`, whose tokens may be bound to no key.",
    )
    redirect_ports: tuple[Annotated[StrictInt, Field(ge=1024, le=65535)], ...] = Field(
        default=(),
        max_length=16,
        description="The loopback ports to which a browser may return, for an issuer that "
        "matches redirect URIs exactly. Without it, any free port.",
    )
    development: StrictBool = Field(
        default=False, description="Allows an `http` issuer on loopback."
    )

    @property
    def expected_audience(self) -> str:
        return self.audience or self.client_id

    def faults(self) -> Iterator[Fault]:
        parts = urlsplit(self.issuer)
        origin = parse_origin(f"{parts.scheme}://{parts.netloc}")
        if origin.scheme == "http" and not (origin.is_loopback and self.development):
            yield Fault(("issuer",), "must be https; http is only for loopback, with `development`")
        if "openid" not in self.scopes:
            yield Fault(("scopes",), "must include `openid`")


class WebhookSecret(Model):
    name: Name = Field(description="A Secret of the administrator's.")
    key: Annotated[
        StrictStr,
        Field(max_length=253),
        matching(r"[-._a-zA-Z0-9]+", "the key of a Secret's entry"),
    ] = Field(default="url", description="Its entry.")


class Webhook(Model):
    secret_ref: WebhookSecret = Field(description="Where the URL is.")


class ApprovalSettings(Model):
    default: _Threshold = Field(
        default=1, description="How many people must approve, where nothing else says."
    )
    environments: Mapping[Environment, _Threshold] = Field(
        default_factory=dict,
        max_length=256,
        description="How many must, for the resources of each environment.",
    )
    request_ttl: Annotated[Duration, at_most("7d")] = Field(
        default=timedelta(hours=1),
        description="How long a request for access waits for its approvals. At most `7d`.",
    )
    max_duration: Annotated[Duration, at_most("14d")] = Field(
        default=timedelta(hours=8),
        description="The longest access that a request may ask for. At most `14d`.",
    )
    webhook: Webhook | None = Field(
        default=None, description="Where to announce what waits, in a form that Slack reads."
    )

    def threshold(self, terms: AccessTerms) -> int:
        """The resource's own, or else its environment's, or else the default."""
        return terms.approvals or self.environments.get(terms.environment or "", self.default)
