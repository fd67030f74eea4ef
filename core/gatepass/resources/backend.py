"""Backend: a service that the gateway understands, and reaches for its callers."""

from collections.abc import Iterator, Mapping
from datetime import timedelta
from enum import StrEnum, auto
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, StrictBool, StrictInt, StrictStr, model_validator
from pydantic.alias_generators import to_camel

from gatepass.destinations import INTERNAL_SUFFIX as INTERNAL_SUFFIX
from gatepass.destinations import Destination, parse_destination
from gatepass.errors import InvalidValueError
from gatepass.globs import MAX_LENGTH, Globs, check_glob, compile_globs
from gatepass.http.paths import PathGlobs
from gatepass.resources.access import AccessTerms
from gatepass.resources.base import Column, Fault, Metadata, Model, Resource, Rule
from gatepass.resources.checked import one_of
from gatepass.resources.connector_ref import ConnectorRef as ConnectorRef
from gatepass.resources.credentials import WORD
from gatepass.resources.credentials import Credentials as Credentials
from gatepass.resources.credentials import SecretEntry as SecretEntry
from gatepass.resources.credentials import Signing as Signing
from gatepass.resources.fields import Authorities, Duration, Name, at_most, matching, written_as
from gatepass.resources.kube import KubernetesTerms
from gatepass.resources.mcp import McpTerms
from gatepass.resources.mysql import LOGIN_KEYS, MySqlSettings
from gatepass.resources.urls import Url as Url
from gatepass.resources.urls import check_outside
from gatepass.resources.urls import parse_url as parse_url

MAX_HOSTS = 16
MAX_DATAGRAM_BYTES = 65507
USUAL_METHODS = ("GET", "POST", "PUT", "DELETE", "PATCH", "HEAD", "OPTIONS")
PLAIN_HTTP_KINDS = ("http", "ws")
"""Those that are judged by method and path, and that routes may lead to."""
HTTP_KINDS = (*PLAIN_HTTP_KINDS, "mcp", "kubernetes")
"""Those that the HTTP engine serves."""
RAW_KINDS = ("tcp", "udp")

_LARGEST_CAP = 1 << 50

_SCHEMES = {
    "http": ("http", "https"),
    "ws": ("ws", "wss"),
    "tcp": ("tcp",),
    "udp": ("udp",),
    "mcp": ("http", "https"),
    "kubernetes": ("http", "https"),
    "mysql": ("mysql",),
}
_STREAM_DEFAULTS = {"idle_timeout": timedelta(minutes=5), "max_bytes": 100 << 20}
_DEFAULTS: Mapping[str, Mapping[str, object]] = {
    "http": {},  # the fields' own
    "ws": _STREAM_DEFAULTS,
    "tcp": _STREAM_DEFAULTS,
    "udp": {"idle_timeout": timedelta(minutes=1)},
    "mcp": {"idle_timeout": timedelta(hours=1)},
    # The API server ends a watch within an hour, and a kubelet an idle exec after four.
    "kubernetes": {"idle_timeout": timedelta(hours=4)},
    "mysql": {"idle_timeout": timedelta(hours=1)},
}
_WITH_BODIES = ("http", "mcp", "kubernetes")
_ONLY_FOR = {
    "upstream_ca": (*HTTP_KINDS, "mysql"),
    "allow_paths": HTTP_KINDS,
    "allow_methods": ("http", "kubernetes"),
    "allow_encoded_slashes": HTTP_KINDS,
    "header_mode": ("http", "ws", "mcp"),
    "credentials": HTTP_KINDS,
    "signing": ("http", "ws", "mcp"),
    "first_byte_timeout": HTTP_KINDS,
    "max_body_bytes": _WITH_BODIES,
    "max_response_body_bytes": _WITH_BODIES,
    "max_bytes": ("ws", "tcp", "udp", "mysql"),
    "max_message_bytes": ("ws",),
    "max_datagram_bytes": ("udp",),
    "kubernetes": ("kubernetes",),
    "mcp": ("mcp",),
    "mysql": ("mysql",),
}
_ONE_WAY = Rule(
    Fault(("url",), "exactly one of `url` and `connector` is required"),
    "has(self.url) != has(self.connector)",
)


def internal_name_of(metadata: Metadata) -> Destination:
    return parse_destination(f"{metadata.name}.{metadata.namespace}{INTERNAL_SUFFIX}:80")


def _check_path_glob(pattern: str) -> str:
    PathGlobs([pattern])
    return pattern


_Url = Annotated[Url, written_as("URL", parse_url, str, native=Url, max_length=1024)]
_Host = Annotated[
    Destination,
    written_as(
        "host[:port]",
        lambda text: check_outside(parse_destination(text)),
        str,
        native=Destination,
        max_length=300,
    ),
]
PathGlob = Annotated[StrictStr, Field(max_length=MAX_LENGTH), AfterValidator(_check_path_glob)]
HintGlob = Annotated[StrictStr, Field(max_length=MAX_LENGTH), AfterValidator(check_glob)]
Method = Annotated[
    StrictStr, Field(max_length=32), matching(WORD, "an HTTP method"), AfterValidator(str.upper)
]


class HeaderMode(StrEnum):
    STRICT = auto()
    BOTH = auto()
    PASSTHROUGH = auto()


class BackendSpec(Model):
    crd_rules = (_ONE_WAY,)

    kind: Literal["http", "ws", "tcp", "udp", "mcp", "kubernetes", "mysql"] = Field(
        default="http",
        description="The protocol. `tcp` and `udp` are relayed unread. A field that does nothing "
        "for the kind is an error.",
    )
    url: _Url | None = Field(
        default=None,
        description="What the gateway dials: `http[s]://`, `ws[s]://`, `mysql://`, or "
        "`HOST:PORT` for `tcp` and `udp`. A path is put before each request's own.",
    )
    connector: ConnectorRef | None = Field(
        default=None, description="In place of `url`: the connectors that reach it."
    )
    hosts: tuple[_Host, ...] = Field(
        default=(),
        max_length=MAX_HOSTS,
        description="Public names that it stands for, on port 443 unless they say otherwise. "
        "For the kinds that speak HTTP, the gateway terminates TLS for these.",
    )
    upstream_ca: Authorities | None = Field(
        default=None,
        description="PEM certificates that verify the upstream. Without it, the system's roots do.",
    )
    gateway_ref: Name | None = Field(
        default=None, description="The Gateway that serves it. Without it, the default one does."
    )
    allow_paths: tuple[PathGlob, ...] = Field(
        default=("/*",),
        max_length=256,
        description="Globs for the paths that callers may ask for. An empty list allows none.",
    )
    allow_methods: tuple[Method, ...] = Field(
        default=USUAL_METHODS,
        max_length=64,
        description="The methods that callers may use. `*` is any but CONNECT and TRACE.",
    )
    allow_encoded_slashes: StrictBool = Field(
        default=False,
        description="Lets `%2F` and `%5C` stand in a path, if `allowPaths` holds it both ways.",
    )
    allow_remote_hints: tuple[HintGlob, ...] = Field(
        default=(),
        max_length=64,
        description="Globs for the hints that callers may give. A hint is a label, and is never "
        "dialled. An empty list leaves hints to the connector, and allows none with a `url`.",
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
    # A factory keeps a default out of the CRD, which would write it into every kind of Backend.
    idle_timeout: Annotated[Duration, at_most("1d")] = Field(
        default_factory=lambda: timedelta(seconds=30),
        description="How long a body or a tunnel may stand still. At most `1d`. The default is "
        "`5m` for `ws` and `tcp`, `1m` for `udp`, `1h` for `mcp` and `mysql`, and `4h` for "
        "`kubernetes`.",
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
    max_bytes: StrictInt = Field(
        default_factory=lambda: 0,
        ge=0,
        le=_LARGEST_CAP,
        description="What one tunnel may carry, both ways together. 0 is no cap. The default is "
        "100 MiB for `ws` and `tcp`, and 0 for the others.",
    )
    max_message_bytes: StrictInt = Field(
        default_factory=lambda: 16 << 20,
        ge=1,
        le=_LARGEST_CAP,
        description="For `ws`: the largest message.",
    )
    max_datagram_bytes: StrictInt = Field(
        default_factory=lambda: 1400,
        ge=1,
        le=MAX_DATAGRAM_BYTES,
        description="For `udp`: the largest datagram from a caller.",
    )
    kubernetes: KubernetesTerms | None = Field(
        default=None, description="For `kubernetes`: whom the API server sees."
    )
    mcp: McpTerms | None = Field(
        default=None, description="For `mcp`: what callers may use. Without it, nothing."
    )
    mysql: MySqlSettings | None = Field(
        default=None, description="For `mysql`: the login, TLS and the query log."
    )
    access: AccessTerms | None = Field(
        default=None, description="What policies for people, and approvals, know of it."
    )

    @property
    def is_raw(self) -> bool:
        """Whether the gateway relays it unread."""
        return self.kind in RAW_KINDS

    def admits_hint(self, hint: str | None) -> bool:
        if not hint:
            return True
        return hint in self._hints if self.allow_remote_hints else self.connector is not None

    def without_defaults(self) -> dict[str, Any]:
        """For JSON. It reads back the same, also in a release that knows only what it uses."""
        by_kind = self.model_dump(mode="json", by_alias=True, include=set(_DEFAULTS[self.kind]))
        return self.model_dump(mode="json", by_alias=True, exclude_defaults=True) | by_kind

    def secret_entries(self) -> dict[str, SecretEntry]:
        """What it needs from Secrets, under the names by which a gateway is given them."""
        wanted = {
            "credential": self.credentials and self.credentials.secret_ref,
            "signing_key": self.signing and self.signing.key_ref,
            "signing_token": self.signing and self.signing.token_ref,
        }
        if self.mysql and (login := self.mysql.credentials_ref):
            wanted |= {key: SecretEntry(name=login.name, key=key) for key in LOGIN_KEYS}
        return {name: entry for name, entry in wanted.items() if entry}

    def faults(self) -> Iterator[Fault]:
        if (self.url is None) == (self.connector is None):
            yield _ONE_WAY.fault
        if self.url and self.url.scheme not in (schemes := _SCHEMES[self.kind]):
            starts = " or ".join(f"{scheme}://" for scheme in schemes)
            yield Fault(("url",), f"must start with {starts} for kind `{self.kind}`")
        elif self.upstream_ca and self.url and self.kind in HTTP_KINDS and not self.url.uses_tls:
            yield Fault(("upstreamCa",), "goes only with an https or wss `url`")
        yield from self._faults_for_kind()
        for index, host in enumerate(self.hosts):
            if host in self.hosts[:index]:
                yield Fault(("hosts", index), f"{host} is listed twice")
        for index, method in enumerate(self.allow_methods):
            if method in ("CONNECT", "TRACE"):
                yield Fault(("allowMethods", index), f"{method} is never forwarded")

    def _faults_for_kind(self) -> Iterator[Fault]:
        if self.kind == "kubernetes" and not self.credentials:
            yield Fault(("credentials",), "is required for kind `kubernetes`: the gateway's token")
        if self.kind == "mysql":
            yield from (self.mysql or MySqlSettings()).faults_beside(
                has_connector=self.connector is not None, has_ca=self.upstream_ca is not None
            )
        # By value, because Kubernetes fills in defaults whatever the kind.
        for name, kinds in _ONLY_FOR.items():
            default = BackendSpec.model_fields[name].get_default(call_default_factory=True)
            if self.kind not in kinds and getattr(self, name) != default:
                yield Fault((to_camel(name),), f"does nothing for kind `{self.kind}`")

    @cached_property
    def _hints(self) -> Globs:
        return compile_globs(self.allow_remote_hints)

    @model_validator(mode="before")
    @classmethod
    def _complete_for_kind(cls, data: Any) -> Any:
        kind = data.get("kind") if isinstance(data, Mapping) else None
        if not isinstance(kind, str) or kind not in _DEFAULTS:
            return data
        implied = {
            to_camel(name): value
            for name, value in _DEFAULTS[kind].items()
            if data.get(to_camel(name)) is None and name not in data
        }
        url = data.get("url")
        if kind not in HTTP_KINDS and isinstance(url, str) and "://" not in url:
            implied["url"] = f"{kind}://{url.strip()}"
        return {**data, **implied}


class Backend(Resource):
    """A service that the gateway reaches for its callers, directly or through a connector.

    Agents reach it as `NAME.NAMESPACE.gatepass.internal:80`, and under its `hosts`.
    """

    kind = "Backend"
    plural = "backends"
    short_name = "gpbe"
    columns = (
        Column("Kind", ".spec.kind"),
        Column("URL", ".spec.url"),
        Column("Connector", ".spec.connector.service"),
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
