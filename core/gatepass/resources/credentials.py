"""What the gateway adds to a Backend's requests from Secrets: a header, or a signature."""

from collections.abc import Iterator
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, StrictBool, StrictStr

from gatepass.aauth.issuers import is_dwk, is_identifier
from gatepass.aauth.messages import Options
from gatepass.errors import InvalidValueError
from gatepass.http.headers import HOP_BY_HOP, IDENTITY_PREFIXES, folded
from gatepass.resources.base import Fault, Model
from gatepass.resources.fields import Name, matching

WORD = r"[A-Za-z0-9!#$%&'*+.^_`|~-]+"

_FRAMING = HOP_BY_HOP | {b"host", b"content-length"}


def _check_header(name: str) -> str:
    if folded(name.encode()) in _FRAMING or folded(name.encode()).startswith(IDENTITY_PREFIXES):
        raise InvalidValueError(f"{name} is a header that the gateway writes itself")
    return name


_Header = Annotated[
    StrictStr,
    Field(max_length=128),
    matching(WORD, "a header's name"),
    AfterValidator(_check_header),
]
_Printable = Annotated[StrictStr, Field(max_length=256), matching("[ -~]*", "printable ASCII")]


class SecretEntry(Model):
    name: Name = Field(description="A Secret in the same namespace.")
    key: Annotated[
        StrictStr,
        Field(max_length=253),
        matching(r"[-._a-zA-Z0-9]+", "the key of a Secret's entry"),
    ] = Field(description="Its entry.")


class Credentials(Model):
    secret_ref: SecretEntry = Field(description="Where the value is.")
    header: _Header = Field(
        default="Authorization", description="The header to set. A caller's own is dropped."
    )
    prefix: _Printable | None = Field(
        default=None,
        description="What goes before the value. Without it, `Bearer ` does in `Authorization`, "
        "and nothing in any other header.",
    )

    def value_for(self, secret: str) -> str:
        usual = "Bearer " if self.header.lower() == "authorization" else ""
        return (usual if self.prefix is None else self.prefix).lstrip() + secret


class Signing(Model):
    key_ref: SecretEntry = Field(description="An Ed25519 or P-256 private key, in PEM.")
    scheme: Literal["hwk", "jwks_uri", "jwt"] = Field(
        default="hwk", description="How the upstream learns the public key."
    )
    id: _Printable | None = Field(default=None, description="For `jwks_uri`: the signer's URL.")
    dwk: _Printable = Field(
        default="aauth-agent.json", description="For `jwks_uri`: its well-known document."
    )
    kid: _Printable | None = Field(default=None, description="For `jwks_uri`: the key's id.")
    token_ref: SecretEntry | None = Field(
        default=None, description="For `jwt`: a token that is bound to the key."
    )
    legacy: StrictBool = Field(
        default=False, description="Sign as verifiers of the earlier drafts expect."
    )

    def faults(self) -> Iterator[Fault]:
        wanted = {"id": "jwks_uri", "kid": "jwks_uri", "tokenRef": "jwt"}
        for name, value in zip(wanted, (self.id, self.kid, self.token_ref), strict=True):
            if bool(value) != (self.scheme == wanted[name]):
                verb = "goes only with" if value else "is required by"
                yield Fault((name,), f"{verb} scheme `{wanted[name]}`")
        if self.id and not is_identifier(self.id, Options(allow_loopback_http=True)):
            yield Fault(("id",), "must be https://HOST in lower case, with no path")
        if not is_dwk(self.dwk):
            yield Fault(("dwk",), "must be a plain file name")
