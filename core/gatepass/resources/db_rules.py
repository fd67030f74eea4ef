"""A DBService's rules: who may connect, and which statements may run."""

import re
from collections.abc import Collection, Iterable, Iterator
from datetime import timedelta
from enum import StrEnum, auto
from typing import Annotated, ClassVar

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, StrictStr

from gatepass import globs
from gatepass.errors import InvalidValueError
from gatepass.resources.base import Fault, Model
from gatepass.resources.checked import Check, CheckedModel, coded, one_of
from gatepass.resources.fields import Duration, format_duration
from gatepass.resources.problems import closest, quoted
from gatepass.sql.messages import check_template
from gatepass.sql.operations import HIGH_RISK, OPERATIONS, PLUMBING, groups_of
from gatepass.sql.vocabulary import SUBTYPES, Decision, Group, Resolution

DEFAULT_TIMEOUT = timedelta(seconds=60)
MAX_TIMEOUT = timedelta(seconds=600)
ANY_RESOLUTION = "*"

_MAX_SELECTORS = 1024
_ZERO = re.compile("0|(0[hms])+|0ms")
_CANONICAL = re.compile(r"[a-z_][a-z0-9_]*\.[a-z_][a-z0-9_]*")
# Their objects may be settings, roles, hosts or paths.
_WITH_DOTTED_NAMES = frozenset(
    {Group.SESSION, Group.PRIVILEGE, Group.UNSAFE_IO, Group.BULK_EXPORT, Group.BULK_LOAD}
)
_CANONICAL_FORM = "must be `schema.name`, in lower-case letters, digits and `_`"


class MatchKind(StrEnum):
    CONNECT = auto()
    CANCEL = auto()
    REPLICATION = auto()


class DenyMode(StrEnum):
    TERMINATE = auto()
    ROLLBACK_THEN_CONTINUE = auto()


def _known(words: Collection[str], what: str) -> AfterValidator:
    def check(word: str) -> str:
        if word in words:
            return word
        meant = closest(word, sorted(words))
        advice = f"; did you mean `{meant}`?" if meant else ""
        raise InvalidValueError(f"{quoted(word)} is not {what}{advice}")

    return AfterValidator(check)


def _zero_is_default(timeout: object) -> object:
    """In agentsh, as in Go, a zero duration is an absent one."""
    return DEFAULT_TIMEOUT if isinstance(timeout, str) and _ZERO.fullmatch(timeout) else timeout


_Word = Annotated[StrictStr, Field(max_length=64)]
_Text = Annotated[StrictStr, Field(max_length=253)]
_Operation = Annotated[_Word, _known(OPERATIONS, "a group or an alias")]
_Subtype = Annotated[_Word, _known(frozenset().union(*SUBTYPES.values()), "a subtype")]
_Resolution = Annotated[_Word, _known({*map(str, Resolution), ANY_RESOLUTION, ""}, "a resolution")]
_Glob = Annotated[StrictStr, Field(max_length=globs.MAX_LENGTH), AfterValidator(globs.check_glob)]
_Globs = Annotated[tuple[_Glob, ...], Field(max_length=_MAX_SELECTORS)]
_Message = Annotated[StrictStr, Field(max_length=1024), AfterValidator(check_template)]


class _Rule(CheckedModel):
    name: _Text = Field(
        default="", description="Names it in denials and audit records. Without it, its place does."
    )
    decision: Annotated[Decision, one_of(Decision)] = Field(
        description="What happens to what it matches. The strictest matching rule wins."
    )
    message: _Message = Field(
        default="", description="Shown with its decision. It may hold fields, as in `{{.Object}}`."
    )
    timeout: Annotated[Duration, BeforeValidator(_zero_is_default)] = Field(
        default=DEFAULT_TIMEOUT, description="How long `approve` waits for someone. At most `10m`."
    )

    def _check_timeout(self) -> Iterator[Fault]:
        if self.decision is Decision.APPROVE and self.timeout > MAX_TIMEOUT:
            message = f"must be at most {format_duration(MAX_TIMEOUT)}"
            yield coded("approve_timeout_exceeds_max", message, "timeout")


class ConnectionRule(_Rule):
    invalid_codes: ClassVar = {
        "decision": "rule_unknown_decision",
        "matchKind": "conn_unknown_match_kind",
        "applicationName": "glob_compile",
        "clientIdentity": "glob_compile",
        "message": "message_template_parse",
    }

    match_kind: Annotated[MatchKind, one_of(MatchKind)] = Field(
        default=MatchKind.CONNECT, description="The kind of connection that it is about."
    )
    db_user: tuple[_Text, ...] = Field(
        default=(), max_length=_MAX_SELECTORS, description="Database users, exactly."
    )
    database: _Text = Field(default="", description="The database, exactly.")
    application_name: _Glob = Field(
        default="", description="A glob for the `application_name` that the client claims."
    )
    client_identity: _Glob = Field(
        default="", description="A glob for the identity that holds the Permission."
    )

    def checks(self) -> Iterable[Check]:
        return self._check_decision, self._check_timeout

    def _check_decision(self) -> Iterator[Fault]:
        if self.decision is Decision.REDIRECT:
            yield coded("conn_redirect_invalid", "only a statement can be redirected", "decision")
        if self.decision is Decision.APPROVE and self.match_kind is MatchKind.CANCEL:
            yield coded("cancel_rule_approve", "a cancel request cannot wait", "decision")

    def warnings(self) -> Iterator[Fault]:
        if self.decision is Decision.APPROVE and self.match_kind is MatchKind.REPLICATION:
            message = "one approval opens a connection whose statements are not inspected"
            yield coded("approve_on_replication", message, "decision")


class Redirect(Model):
    relation: _Text = Field(default="", description="The `schema.name` that is read instead.")


class StatementRule(_Rule):
    invalid_codes: ClassVar = {
        "decision": "rule_unknown_decision",
        "operations": "rule_unknown_operation",
        "subtypes": "rule_unknown_subtype",
        "matchObjectResolution": "rule_unknown_resolution",
        "denyModeInTx": "rule_deny_mode_in_tx_unknown",
        "message": "message_template_parse",
        **dict.fromkeys(("objects", "schemas", "relations", "functions"), "glob_compile"),
    }
    missing_codes: ClassVar = {"operations": "rule_operations_required"}

    operations: tuple[_Operation, ...] = Field(
        min_length=1, max_length=64, description="Groups such as `read`, aliases, or `*`."
    )
    subtypes: tuple[_Subtype, ...] = Field(
        default=(), max_length=128, description="Only effects of these subtypes."
    )
    objects: _Globs = Field(
        default=(), description="Globs for a bare name, a host, a path or a program."
    )
    schemas: _Globs = Field(default=(), description="Globs for the written or resolved schema.")
    relations: _Globs = Field(default=(), description="Globs for the catalog's `schema.name`.")
    functions: _Globs = Field(
        default=(), description="Globs for the catalog's `schema.name(arguments)`."
    )
    match_object_resolution: _Resolution = Field(
        default="", description="Only effects with this resolution, such as `catalog_resolved`."
    )
    require_where: StrictBool = Field(
        default=False, description="Only a top-level UPDATE or DELETE that has a WHERE."
    )
    deny_mode_in_tx: Annotated[DenyMode, one_of(DenyMode)] | None = Field(
        default=None,
        description="What `deny` does inside a transaction. Without it, the connection ends.",
    )
    redirect: Redirect | None = Field(default=None, description="Where `redirect` leads.")
    acknowledge_audit_on_dangerous: StrictBool = Field(
        default=False, description="Silences the warning that `audit` lets a grave operation run."
    )

    @property
    def groups(self) -> frozenset[Group]:
        return groups_of(self.operations)

    @property
    def target(self) -> str:
        return self.redirect.relation if self.redirect else ""

    def checks(self) -> Iterable[Check]:
        return (
            self._check_timeout,
            self._check_where,
            self._check_deny_mode,
            self._check_redirect_target,
            self._check_redirect_source,
            self._check_redirect_resolution,
            self._check_redirect_operations,
        )

    def _check_where(self) -> Iterator[Fault]:
        if self.require_where and not self.groups <= {Group.MODIFY, Group.DELETE}:
            message = "goes only with the operations `modify` and `delete`"
            yield coded("rule_require_where_invalid_operation", message, "requireWhere")

    def _check_deny_mode(self) -> Iterator[Fault]:
        if self.deny_mode_in_tx and self.decision is not Decision.DENY:
            yield coded("rule_deny_mode_in_tx_not_deny", "goes only with `deny`", "denyModeInTx")

    def _check_redirect_target(self) -> Iterator[Fault]:
        if self.decision is not Decision.REDIRECT:
            return
        if not self.target:
            yield coded("redirect_relation_required", "is required", "redirect", "relation")
        elif not _CANONICAL.fullmatch(self.target):
            yield coded("redirect_relation_not_canonical", _CANONICAL_FORM, "redirect", "relation")

    def _check_redirect_source(self) -> Iterator[Fault]:
        if self.decision is not Decision.REDIRECT:
            return
        if len(self.relations) != 1:
            message = "must name exactly one relation to redirect"
            yield coded("redirect_source_relation_required", message, "relations")
        elif not _CANONICAL.fullmatch(self.relations[0]):
            yield coded("redirect_source_relation_not_canonical", _CANONICAL_FORM, "relations", 0)
        for field in ("objects", "functions"):
            if getattr(self, field):
                message = "cannot go with `redirect`, which selects by `relations`"
                yield coded("redirect_source_relation_exclusive", message, field)

    def _check_redirect_resolution(self) -> Iterator[Fault]:
        if self.decision is Decision.REDIRECT and not self._needs_resolved:
            message = "must be `catalog_resolved` for `redirect`"
            yield coded("redirect_requires_catalog_resolved", message, "matchObjectResolution")

    def _check_redirect_operations(self) -> Iterator[Fault]:
        if self.decision is Decision.REDIRECT and self.groups != {Group.READ}:
            message = "only `read` can be redirected"
            yield coded("redirect_operations_must_be_read", message, "operations")

    @property
    def _needs_resolved(self) -> bool:
        return self.match_object_resolution == Resolution.CATALOG_RESOLVED

    def warnings(self, *, has_catalog: bool) -> Iterator[Fault]:
        grave = ", ".join(group for group in Group if group in self.groups & HIGH_RISK)
        if self.decision is Decision.AUDIT and grave and not self.acknowledge_audit_on_dangerous:
            message = f"`audit` lets {grave} run; acknowledge that if it is meant"
            yield coded("audit_on_dangerous", message, "decision")
        if self.target and self.decision is not Decision.REDIRECT:
            yield coded("redirect_unused", "does nothing unless that is the decision", "redirect")
        if (self.objects or self.relations or self.functions) and self.groups <= PLUMBING:
            message = "of these operations, only a setting has an object to select"
            yield coded("selector_on_objectless_operation", message, "operations")
        if self.relations or self.functions:
            field = "relations" if self.relations else "functions"
            if not self._needs_resolved:
                message = "is meant to go with the resolution `catalog_resolved`"
                yield coded("canonical_selector_without_resolution_guard", message, field)
            if not has_catalog:
                message = "needs PostgreSQL's catalog, which this dialect lacks"
                yield coded("canonical_selector_without_catalog_service", message, field)
        yield from self._qualified_objects()
        yield from _incomplete("relations", self.relations, ".", "schema.name")
        yield from _incomplete("functions", self.functions, ".(", "schema.name(*)")

    def _qualified_objects(self) -> Iterator[Fault]:
        may_have_dots = not self.groups.isdisjoint(_WITH_DOTTED_NAMES)
        for index, pattern in enumerate(self.objects):
            if pattern.startswith("public.") or ("." in pattern and not may_have_dots):
                message = "is compared with the bare name; `relations` takes `schema.name`"
                yield coded("object_selector_has_schema", message, "objects", index)


def _incomplete(field: str, patterns: Iterable[str], marks: str, form: str) -> Iterator[Fault]:
    for index, pattern in enumerate(patterns):
        if not all(set(marks) <= set(name) for name in globs.compile_globs([pattern]).literals):
            yield coded("canonical_selector_never_matches", f"write `{form}`", field, index)
