"""Backend: a service that the gateway understands, and reaches for its callers."""

import re
from collections.abc import Iterator
from datetime import timedelta
from enum import StrEnum, auto
from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator, Field, StrictBool, StrictInt, StrictStr

from gatepass.aauth.issuers import is_dwk, is_identifier
from gatepass.aauth.messages import Options
from gatepass.destinations import INTERNAL_SUFFIX as INTERNAL_SUFFIX
from gatepass.destinations import Destination, parse_destination
from gatepass.errors import InvalidValueError
from gatepass.globs import MAX_LENGTH
from gatepass.http.headers import HOP_BY_HOP, IDENTITY_PREFIXES, folded
from gatepass.http.paths import PathGlobs, read_path
from gatepass.resources.base import Column, Fault, Metadata, Model, Resource
from gatepass.resources.checked import one_of
from gatepass.resources.fields import Authorities, Duration, Name, at_most, matching, written_as

MAX_HOSTS = 16
DEFAULT_PORTS = {"http": 80, "https": 443}

_URL = re.compile(r"(https?)://([^/?#]*)([^?#]*)", re.IGNORECASE)
_WORD = r"[A-Za-z0-9!#$%&'*+.^_`|~-]+"
_FRAMING = HOP_BY_HOP | {b"host", b"content-length"}
_LARGEST_CAP = 1 << 50


class Url(NamedTuple):
    scheme: str
    destination: Destination
    path: str
    """Empty, or a prefix with no final slash."""

    @property
    def authority(self) -> str:
        return str(self.destination).removesuffix(f":{DEFAULT_PORTS[self.scheme]}")

    def __str__(self) -> str:
        return f"{self.scheme}://{self.authority}{self.path}"


def parse_url(text: str) -> Url:
    if not (match := _URL.fullmatch(text.strip())):
        raise InvalidValueError("must be http://HOST[:PORT][/PATH] or https://..., with no query")
    scheme, authority, path = match[1].lower(), match[2], match[3].rstrip("/")
    if "@" in authority:
        raise InvalidValueError("must hold no user or password; use `credentials`")
    destination = _outside(url_destination(text))
    return Url(scheme, destination, path and read_path(path.encode()).normal.decode().rstrip("/"))


def url_destination(text: str) -> Destination:
    """Where a URL leads, whatever else may be wrong with it."""
    scheme, found, rest = text.strip().lower().partition("://")
    authority = re.split("[/?#]", rest if found else scheme)[0].rpartition("@")[2]
    if not re.search(r":[^]]*$", authority):
        authority = f"{authority}:{DEFAULT_PORTS.get(scheme, DEFAULT_PORTS['https'])}"
    return parse_destination(authority)


def internal_name_of(metadata: Metadata) -> Destination:
    return parse_destination(f"{metadata.name}.{metadata.namespace}{INTERNAL_SUFFIX}:80")


def _outside(destination: Destination) -> Destination:
    if destination.is_internal:
        raise InvalidValueError(f"names under {INTERNAL_SUFFIX[1:]} are the Backends' own")
    return destination


def _check_path_glob(pattern: str) -> str:
    PathGlobs([pattern])
    return pattern


def _check_header(name: str) -> str:
    if folded(name.encode()) in _FRAMING or folded(name.encode()).startswith(IDENTITY_PREFIXES):
        raise InvalidValueError(f"{name} is a header that the gateway writes itself")
    return name


_Url = Annotated[Url, written_as("URL", parse_url, str, native=Url, max_length=1024)]
_Host = Annotated[
    Destination,
    written_as(
        "host[:port]",
        lambda text: _outside(parse_destination(text)),
        str,
        native=Destination,
        max_length=300,
    ),
]
_PathGlob = Annotated[StrictStr, Field(max_length=MAX_LENGTH), AfterValidator(_check_path_glob)]
_Method = Annotated[
    StrictStr, Field(max_length=32), matching(_WORD, "an HTTP method"), AfterValidator(str.upper)
]
_Header = Annotated[
    StrictStr,
    Field(max_length=128),
    matching(_WORD, "a header's name"),
    AfterValidator(_check_header),
]
_Printable = Annotated[StrictStr, Field(max_length=256), matching("[ -~]*", "printable ASCII")]


class HeaderMode(StrEnum):
    STRICT = auto()
    BOTH = auto()
    PASSTHROUGH = auto()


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


class BackendSpec(Model):
    kind: Literal["http"] = Field(default="http", description="The protocol.")
    url: _Url = Field(description="Where requests go. Its path is put before each request's own.")
    hosts: tuple[_Host, ...] = Field(
        default=(),
        max_length=MAX_HOSTS,
        description="Public names that it stands for, on port 443 unless they say otherwise. "
        "The gateway terminates TLS for these.",
    )
    upstream_ca: Authorities | None = Field(
        default=None,
        description="PEM certificates that verify the upstream. Without it, the system's roots do.",
    )
    gateway_ref: Name | None = Field(
        default=None, description="The Gateway that serves it. Without it, the default one does."
    )
    allow_paths: tuple[_PathGlob, ...] = Field(
        default=("/*",),
        max_length=256,
        description="Globs for the paths that callers may ask for. An empty list allows none.",
    )
    allow_methods: tuple[_Method, ...] = Field(
        default=("GET", "POST", "PUT", "DELETE", "PATCH", "HEAD", "OPTIONS"),
        max_length=64,
        description="The methods that callers may use. `*` is any but CONNECT and TRACE.",
    )
    allow_encoded_slashes: StrictBool = Field(
        default=False,
        description="Lets `%2F` and `%5C` stand in a path, if `allowPaths` holds it both ways.",
    )
    header_mode: Annotated[HeaderMode, one_of(HeaderMode)] = Field(
        default=HeaderMode.STRICT,
        description="`strict` adds identity headers and drops `Authorization`. `both` adds them "
        "and keeps it. `passthrough` keeps it and adds none.",
    )
    credentials: Credentials | None = Field(
        default=None, description="A header that the gateway adds from a Secret."
    )
    signing: Signing | None = Field(
        default=None, description="An AAuth signature that the gateway adds."
    )
    first_byte_timeout: Annotated[Duration, at_most("1d")] = Field(
        default=timedelta(minutes=5),
        description="How long the upstream may take to begin its response. At most `1d`.",
    )
    idle_timeout: Annotated[Duration, at_most("1d")] = Field(
        default=timedelta(seconds=30),
        description="How long a body may stand still, in either direction. At most `1d`.",
    )
    max_body_bytes: StrictInt = Field(
        default=10 << 20,
        ge=0,
        le=_LARGEST_CAP,
        description="The largest request body. 0 is no cap.",
    )
    max_response_body_bytes: StrictInt = Field(
        default=0, ge=0, le=_LARGEST_CAP, description="The largest response body. 0 is no cap."
    )

    def secret_entries(self) -> dict[str, SecretEntry]:
        """What it needs from Secrets, under the names by which a gateway is given them."""
        wanted = {
            "credential": self.credentials and self.credentials.secret_ref,
            "signing_key": self.signing and self.signing.key_ref,
            "signing_token": self.signing and self.signing.token_ref,
        }
        return {name: entry for name, entry in wanted.items() if entry}

    def faults(self) -> Iterator[Fault]:
        if self.upstream_ca and self.url.scheme != "https":
            yield Fault(("upstreamCa",), "goes only with an https `url`")
        for index, host in enumerate(self.hosts):
            if host in self.hosts[:index]:
                yield Fault(("hosts", index), f"{host} is listed twice")
        for index, method in enumerate(self.allow_methods):
            if method in ("CONNECT", "TRACE"):
                yield Fault(("allowMethods", index), f"{method} is never forwarded")


class Backend(Resource):
    """An HTTP service whose requests the gateway checks, and may add credentials to.

    Agents reach it as `NAME.NAMESPACE.gatepass.internal:80`, and under its `hosts`.
    """

    kind = "Backend"
    plural = "backends"
    short_name = "gpbe"
    columns = (
        Column("Kind", ".spec.kind"),
        Column("URL", ".spec.url"),
        Column("Hosts", ".spec.hosts", wide=True),
    )

    spec: BackendSpec = Field(description="The service and its rules.")

    @property
    def internal_name(self) -> Destination:
        return internal_name_of(self.metadata)

    def faults(self) -> Iterator[Fault]:
        try:
            internal_name_of(self.metadata)
        except InvalidValueError:
            message = "must fit in a host name: 63 characters between dots, and 254 with its suffix"
            yield Fault(("metadata", "name"), message)
