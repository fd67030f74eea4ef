"""DBService: a database whose every statement the gateway checks."""

from collections.abc import Iterable, Iterator
from enum import StrEnum, auto
from ipaddress import ip_address, ip_network
from typing import Annotated, ClassVar, Literal

from pydantic import BeforeValidator, Field, StrictBool, StrictInt, StrictStr, WithJsonSchema

from gatepass.destinations import INTERNAL_SUFFIX, Destination, parse_destination
from gatepass.errors import InvalidValueError
from gatepass.resources.access import AccessTerms
from gatepass.resources.base import Column, Fault, Model, Resource
from gatepass.resources.checked import Check, CheckedModel, coded, one_of
from gatepass.resources.connector_ref import ConnectorRef
from gatepass.resources.db_rules import ConnectionRule as ConnectionRule
from gatepass.resources.db_rules import MatchKind as MatchKind
from gatepass.resources.db_rules import StatementRule as StatementRule
from gatepass.resources.fields import Authorities, Name, written_as
from gatepass.sql.vocabulary import Decision, Dialect

_MAX_RULES = 1024
_NEARBY = [
    ip_network(network)
    for network in (
        "127.0.0.0/8",
        "10.0.0.0/8",
        "172.16.0.0/12",
        "192.168.0.0/16",
        "::1",
        "fc00::/7",
    )
]
_UNSEEN = "cannot go with `passthrough`, under which the gateway reads nothing"


class TlsMode(StrEnum):
    TERMINATE_REISSUE = auto()
    TERMINATE_PLAINTEXT_UPSTREAM = auto()
    PASSTHROUGH = auto()


class LogLevel(StrEnum):
    NONE = auto()
    PARAMETERS_REDACTED = auto()
    FULL = auto()


class Unavoidability(StrEnum):
    OFF = auto()
    OBSERVE = auto()
    ENFORCE = auto()


def _parse_upstream(text: str) -> Destination:
    upstream = parse_destination(text)
    if not text.strip().endswith(f":{upstream.port}"):
        raise InvalidValueError("needs a port, as in db.example.com:5432")
    return upstream


def _is_nearby(host: str) -> bool:
    try:
        return any(ip_address(host) in network for network in _NEARBY)
    except ValueError:
        return host == "localhost"


_Upstream = Annotated[
    Destination, written_as("host:port", _parse_upstream, str, native=Destination, max_length=300)
]
_Preview = Annotated[
    LogLevel,
    BeforeValidator(lambda level: LogLevel.PARAMETERS_REDACTED if level == "redacted" else level),
    one_of(LogLevel, "redacted"),
]
# YAML 1.1, and so `kubectl`, reads a bare `off` as false.
_Unavoidability = Annotated[
    Unavoidability,
    BeforeValidator(lambda mode: Unavoidability.OFF if mode is False else mode),
    WithJsonSchema({"enum": [*map(str, Unavoidability), False]}),
]


class CredentialsRef(Model):
    name: Name = Field(description="The name of the Secret.")


class DBServiceSpec(CheckedModel):
    invalid_codes: ClassVar = {
        "tlsMode": "service_unknown_tls_mode",
        "logStatements": "redaction_unknown_log_statements",
        "approvalStatementPreview": "redaction_unknown_approval_preview",
    }
    missing_codes: ClassVar = {"tlsMode": "service_tls_mode_required"}

    family: Literal["postgres"] = Field(default="postgres", description="The wire protocol.")
    dialect: Annotated[Dialect, one_of(Dialect)] = Field(description="The kind of server.")
    upstream: _Upstream = Field(description="The address to which agents connect.")
    connector: ConnectorRef | None = Field(
        default=None,
        description="The connectors that reach it. `upstream` is then never dialled: it is the "
        "name that agents ask for, and that TLS verifies.",
    )
    tls_mode: Annotated[TlsMode, one_of(TlsMode)] = Field(
        description="Whether the gateway reaches the upstream with TLS, without it, or passes "
        "the client's own TLS through unread."
    )
    trusted_network: StrictBool = Field(
        default=False,
        description="Allows plaintext to an upstream that is not `localhost`, nor a loopback or "
        "private address, nor behind a connector.",
    )
    upstream_ca: Authorities | None = Field(
        default=None,
        description="PEM certificates that verify the upstream. Without it, the system's roots do.",
    )
    credentials_ref: CredentialsRef | None = Field(
        default=None,
        description="A Secret in the same namespace, with `username` and `password`, with which "
        "the gateway logs in. Without it, the client's authentication is relayed.",
    )
    gateway_ref: Name | None = Field(
        default=None, description="The Gateway that serves it. Without it, the default one does."
    )
    access: AccessTerms | None = Field(
        default=None, description="What policies and approvals know of it."
    )
    preset: Literal["read-only"] | None = Field(
        default=None,
        description="Allows reads and what drivers need, and denies writes whatever the rules say.",
    )
    allow_function_call_protocol: StrictBool = Field(
        default=False, description="Lets FunctionCall messages reach the rules."
    )
    allow_gss_encryption: StrictBool = Field(
        default=False, description="Passes GSS-encrypted connections through, unread."
    )
    unavoidability: _Unavoidability = Field(
        default=Unavoidability.OFF,
        description="What happens when the ways round the gateway cannot be closed. The rules "
        "apply under all three.",
    )
    log_statements: Annotated[LogLevel, one_of(LogLevel)] = Field(
        default=LogLevel.PARAMETERS_REDACTED,
        description="How much of a statement's text is in its audit record.",
    )
    approval_statement_preview: _Preview = Field(
        default=LogLevel.PARAMETERS_REDACTED,
        description="How much of it an approver sees. `redacted` means `parameters_redacted`.",
    )
    approval_statement_preview_chars: StrictInt = Field(
        default=200, ge=1, le=65536, description="How many characters of it an approver sees."
    )
    escalate_unknown_functions: StrictBool = Field(
        default=False,
        description="Gives a `procedural` effect to the call of a function not known to be safe.",
    )
    safe_function_allowlist: tuple[Annotated[StrictStr, Field(max_length=253)], ...] = Field(
        default=(),
        max_length=4096,
        description="The safe functions. When it is not empty, it replaces the built-in list.",
    )
    connection_rules: tuple[ConnectionRule, ...] = Field(
        default=(),
        max_length=_MAX_RULES,
        description="Who may connect, cancel and replicate. What none matches is denied.",
    )
    rules: tuple[StatementRule, ...] = Field(
        default=(),
        max_length=_MAX_RULES,
        description="Which statements may run, in any order. What none covers is denied.",
    )

    def checks(self) -> Iterable[Check]:
        return (
            self._check_connector,
            self._check_plaintext,
            self._check_authorities,
            self._check_passthrough,
            self._check_passthrough_rules,
            self._check_passthrough_selectors,
            self._check_preset,
        )

    def _check_connector(self) -> Iterator[Fault]:
        if self.connector and self.upstream.is_internal:
            message = f"names under {INTERNAL_SUFFIX[1:]} are the Backends' own"
            yield coded("service_upstream_reserved", message, "upstream")

    def _check_plaintext(self) -> Iterator[Fault]:
        # A connector's link is encrypted, and where it goes from there is its owner's choice.
        is_plaintext = self.tls_mode is TlsMode.TERMINATE_PLAINTEXT_UPSTREAM and not self.connector
        if is_plaintext and not self.trusted_network and not _is_nearby(self.upstream.host):
            message = f"plaintext to {self.upstream.host} needs the network declared as trusted"
            yield coded("service_plaintext_unsafe_dest", message, "tlsMode")

    def _check_authorities(self) -> Iterator[Fault]:
        if self.upstream_ca and self.tls_mode is not TlsMode.TERMINATE_REISSUE:
            message = "verifies nothing unless the mode is `terminate_reissue`"
            yield coded("service_upstream_ca_unused", message, "upstreamCa")

    def _check_passthrough(self) -> Iterator[Fault]:
        if self.tls_mode is TlsMode.PASSTHROUGH:
            if self.preset:
                yield coded("service_preset_uninspected", _UNSEEN, "preset")
            if self.credentials_ref:
                yield coded("service_credentials_passthrough", _UNSEEN, "credentialsRef")

    def _check_passthrough_rules(self) -> Iterator[Fault]:
        for index, rule in enumerate(self.rules if self.tls_mode is TlsMode.PASSTHROUGH else ()):
            yield coded("rule_service_passthrough", _UNSEEN, "rules", index)
            if getattr(rule, "decision", None) is Decision.REDIRECT:
                code = "redirect_requires_terminate_postgres_service"
                yield coded(code, _UNSEEN, "rules", index, "decision")

    def _check_passthrough_selectors(self) -> Iterator[Fault]:
        if self.tls_mode is not TlsMode.PASSTHROUGH:
            return
        for index, rule in enumerate(self.connection_rules):
            for name in ("db_user", "database", "application_name"):
                if getattr(rule, name, None):
                    field = ("connectionRules", index, str(ConnectionRule.model_fields[name].alias))
                    yield coded("conn_passthrough_field_unavailable", _UNSEEN, *field)

    def _check_preset(self) -> Iterator[Fault]:
        if not self.preset:
            return
        code, message = "service_preset_uninspected", "would let writes past the preset, unread"
        if self.allow_gss_encryption:
            yield coded(code, message, "allowGssEncryption")
        for index, rule in enumerate(self.connection_rules):
            if rule.match_kind is MatchKind.REPLICATION and rule.decision is not Decision.DENY:
                yield coded(code, message, "connectionRules", index, "matchKind")

    def warnings(self) -> Iterator[Fault]:
        """What is valid, yet unlikely to be meant. The fields are the spec's: `("rules", 0)`."""
        for index, connection_rule in enumerate(self.connection_rules):
            for field, message in connection_rule.warnings():
                yield Fault(("connectionRules", index, *field), message)
        for index, rule in enumerate(self.rules):
            for field, message in rule.warnings(has_catalog=self.dialect.has_catalog):
                yield Fault(("rules", index, *field), message)


class DBService(Resource):
    """A PostgreSQL server whose connections and statements the gateway checks against rules."""

    kind = "DBService"
    plural = "dbservices"
    short_name = "gpdb"
    columns = (
        Column("Upstream", ".spec.upstream"),
        Column("TLS", ".spec.tlsMode"),
        Column("Connector", ".spec.connector.service", wide=True),
        Column("Preset", ".spec.preset", wide=True),
    )

    spec: DBServiceSpec = Field(description="The database and its rules.")
