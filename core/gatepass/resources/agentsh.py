"""From an agentsh policy file to DBServices that mean the same.

The DBService model makes nearly every check. Its faults are traced back to the file's own fields.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from dataclasses import field as dataclass_field
from typing import Any

from pydantic import ValidationError
from pydantic.alias_generators import to_camel, to_snake

from gatepass.resources.base import API_VERSION, Fault, FieldPath, Model
from gatepass.resources.checked import coded
from gatepass.resources.db_rules import ConnectionRule, Redirect, StatementRule
from gatepass.resources.db_service import DBService, DBServiceSpec, TlsMode
from gatepass.resources.documents import Node, parse_documents
from gatepass.resources.messages import explain
from gatepass.resources.problems import Problem, closest, format_field, quoted
from gatepass.resources.text import Text, UnreadableError

_SERVICES, _RULES, _CONNECTION_RULES = "db_services", "database_rules", "database_connection_rules"
_SECTIONS = (_SERVICES, _RULES, _CONNECTION_RULES, "policies")
_OUR_PREFIXES = ("db", "database", "polic")
_LABELS = ("version", "name", "description")
_SETTINGS = ("policies", "db")
_SERVICE_KEYS = (
    "family",
    "dialect",
    "upstream",
    "tls_mode",
    "trusted_network",
    "allow_function_call_protocol",
    "allow_gss_encryption",
)
_SETTING_KEYS = (
    "unavoidability",
    "log_statements",
    "approval_statement_preview",
    "approval_statement_preview_chars",
    "escalate_unknown_functions",
    "safe_function_allowlist",
)
_SCOPES = {_RULES: ("db_service", "db_family", "db_dialect"), _CONNECTION_RULES: ("db_service",)}
_MODELS: dict[str, type[Model]] = {_RULES: StatementRule, _CONNECTION_RULES: ConnectionRule}
_LISTS = {_CONNECTION_RULES: "connectionRules", _RULES: "rules"}

_Fields = dict[str, Any]


@dataclass
class Imported:
    """Nothing in it is of use if there are problems."""

    documents: dict[str, _Fields] = dataclass_field(default_factory=dict)
    """By agentsh's name for the service. Each has only the fields that were written."""
    specs: dict[str, DBServiceSpec] = dataclass_field(default_factory=dict)
    warnings: dict[str, list[Problem]] = dataclass_field(default_factory=dict)
    problems: list[Problem] = dataclass_field(default_factory=list)
    notes: list[Problem] = dataclass_field(default_factory=list)
    """What was left out, or means something else here."""


def is_agentsh(data: bytes) -> bool:
    """Whether a file starts with a mapping that is not a resource."""
    try:
        documents = parse_documents(Text(data).clean)
    except UnreadableError:
        return False
    first = next((root.value for root, _ in documents if root and root.value is not None), None)
    return isinstance(first, dict) and not _is_resource(first)


def _is_resource(value: object) -> bool:
    return isinstance(value, dict) and bool(value.keys() & {"apiVersion", "kind", "spec"})


def read_agentsh(file: str, data: bytes) -> Imported:
    try:
        documents = list(parse_documents(Text(data).clean))
    except UnreadableError as error:
        return Imported(problems=[Problem(file, error.line, "", str(error))])
    problems = [
        Problem(file, flaw.line, format_field(flaw.field), flaw.message)
        for document in documents
        for flaw in document.flaws
    ]
    roots = [root for root, _ in documents if root and root.value is not None]
    if roots and _is_resource(roots[0].value):
        problems = [Problem(file, roots[0].line, "", "this is a resource, not an agentsh policy")]
    elif len(roots) > 1:
        problems.append(Problem(file, roots[1].line, "", "an agentsh policy is one document"))
    elif not roots and not problems:
        problems.append(Problem(file, None, "", "the file is empty"))
    return Imported(problems=problems) if problems else _Reader(file, roots[0]).read()


@dataclass
class _ScopedRule:
    field: FieldPath
    scope: _Fields
    written: _Fields
    """As a DBService has it."""

    def fits(self, name: str, service: _Fields) -> bool:
        is_unread = self.field[0] == _RULES and service.get("tls_mode") == TlsMode.PASSTHROUGH
        if is_unread and "db_service" not in self.scope:
            return False
        own = {
            "db_service": name,
            "db_family": service.get("family", "postgres"),
            "db_dialect": service.get("dialect"),
        }
        return all(own[key] == wanted for key, wanted in self.scope.items())


class _Reader:
    def __init__(self, file: str, root: Node) -> None:
        self._file = file
        self._root = root
        self._faults: list[Fault] = []
        self._notes: list[Fault] = []
        self._imported = Imported()

    def read(self) -> Imported:
        policy = self._mapping(self._root.value, ())
        self._leave_out(policy, (), _SECTIONS)
        settings = self._settings(self._mapping(policy.get("policies"), ("policies",)))
        services = {
            name: self._fields(service, (_SERVICES, name), _SERVICE_KEYS)
            for name, service in self._mapping(policy.get(_SERVICES), (_SERVICES,)).items()
        }
        if not services and not self._faults:
            self._faults.append(Fault((_SERVICES,), "is required: this file declares no database"))
        rules = [rule for section in _LISTS for rule in self._rules(policy.get(section), section)]
        for rule in rules:
            self._check_scope(rule, services)
        for name, service in services.items():
            fitting = [rule for rule in rules if rule.fits(name, service)]
            self._add_service(name, _camel(service | settings), fitting)
        self._imported.problems = self._located(self._faults)
        self._imported.notes = self._located(self._notes)
        return self._imported

    def _leave_out(self, section: _Fields, field: FieldPath, wanted: Collection[str]) -> None:
        """The rest of agentsh's policy is not ours to judge, but a misspelt section is."""
        for key in section:
            if key in wanted or key in _LABELS:
                continue
            if closest(key, _LISTS, cutoff=0.8) or key.lower().startswith(_OUR_PREFIXES):
                self._unknown(key, field, wanted)
            else:
                self._notes.append(Fault((*field, key), "left out: it is not about databases"))

    def _settings(self, policies: _Fields) -> _Fields:
        self._leave_out(policies, ("policies",), ("db",))
        settings = self._fields(policies.get("db"), _SETTINGS, _SETTING_KEYS)
        if settings.get("approval_statement_preview_chars") == 0:
            del settings["approval_statement_preview_chars"]
        if settings.get("unavoidability", False) in (False, "off"):
            settings.pop("unavoidability", None)
            message = "is `off`, under which agentsh applies no rules; Gatepass always does"
            self._notes.append(Fault((*_SETTINGS, "unavoidability"), message))
        return settings

    def _rules(self, listed: object, section: str) -> Iterator[_ScopedRule]:
        if not isinstance(listed, list | None):
            self._faults.append(Fault((section,), "must be a list"))
            return
        scopes = _SCOPES[section]
        for index, rule in enumerate(listed or ()):
            field = (section, index)
            written = self._fields(rule, field, (*scopes, *_MODELS[section].model_fields))
            scope = {key: written.pop(key) for key in scopes if key in written}
            for key in (key for key, value in scope.items() if not isinstance(value, str)):
                self._faults.append(Fault((*field, key), "must be text; put it in quotes"))
            if "redirect" in written:
                at = (*field, "redirect")
                written["redirect"] = self._fields(written["redirect"], at, Redirect.model_fields)
            if section == _CONNECTION_RULES and "client_identity" in written:
                message = "here it matches the identity that holds the Permission, not a uid"
                self._notes.append(Fault((*field, "client_identity"), message))
            if isinstance(rule, dict | None):
                yield _ScopedRule(field, scope, _camel(written))

    def _check_scope(self, rule: _ScopedRule, services: Mapping[str, _Fields]) -> None:
        name, decision = rule.scope.get("db_service"), rule.written.get("decision")
        if isinstance(name, str) and name not in services:
            message = f"{quoted(name)} is not in {_SERVICES}"
            self._faults.append(coded("rule_service_unknown", message, *rule.field, "db_service"))
        operations = rule.written.get("operations")
        allows_all = decision == "allow" and isinstance(operations, list) and "*" in operations
        if allows_all and not rule.scope.keys() & {"db_service", "db_family"}:
            message = "to allow `*`, name a db_service or a db_family"
            self._faults.append(coded("rule_too_broad_allow", message, *rule.field, "operations"))
        if any(rule.fits(*service) for service in services.items()):
            return
        self._notes.append(Fault(rule.field, "left out: it fits no service"))
        if decision == "redirect" and rule.field[0] == _RULES:
            code = "redirect_requires_terminate_postgres_service"
            message = "it fits no service that terminates TLS"
            self._faults.append(coded(code, message, *rule.field, "decision"))
        model = _MODELS[str(rule.field[0])]
        try:
            model.model_validate(rule.written)
        except ValidationError as error:
            for field, message in explain(error, model):
                self._faults.append(Fault((*rule.field, *_snake(field)), message))

    def _add_service(self, name: str, spec: _Fields, rules: Collection[_ScopedRule]) -> None:
        origins = {}
        for section, key in _LISTS.items():
            if listed := [rule for rule in rules if rule.field[0] == section]:
                spec[key] = [rule.written for rule in listed]
                origins[key] = [rule.field for rule in listed]

        def traced(faults: Iterable[Fault]) -> Iterator[Fault]:
            for field, message in faults:
                match field:
                    case (str(key), int(index), *rest) if key in origins:
                        yield Fault((*origins[key][index], *_snake(rest)), message)
                    case (str(key), *_) if to_snake(key) in _SETTING_KEYS:
                        yield Fault((*_SETTINGS, *_snake(field)), message)
                    case _:
                        yield Fault((_SERVICES, name, *_snake(field)), message)

        self._imported.documents[name] = {
            "apiVersion": API_VERSION,
            "kind": DBService.kind,
            "metadata": {"name": self._resource_name(name)},
            "spec": spec,
        }
        try:
            valid = self._imported.specs[name] = DBServiceSpec.model_validate(spec)
            self._imported.warnings[name] = self._located(traced(valid.warnings()))
        except ValidationError as error:
            self._faults.extend(traced(explain(error, DBServiceSpec)))

    def _resource_name(self, name: str) -> str:
        """Kubernetes allows no `_` and no capitals."""
        wanted = re.sub("[^a-z0-9]+", "-", name.lower())[:240].strip("-") or "database"
        taken = {document["metadata"]["name"] for document in self._imported.documents.values()}
        chosen, count = wanted, 1
        while chosen in taken:
            count += 1
            chosen = f"{wanted}-{count}"
        if chosen != name:
            self._notes.append(Fault((_SERVICES, name), f"its resource is named `{chosen}`"))
        return chosen

    def _mapping(self, value: object, field: FieldPath) -> _Fields:
        if not isinstance(value, dict | None):
            self._faults.append(Fault(field, "must be a mapping"))
        return value if isinstance(value, dict) else {}

    def _fields(self, value: object, field: FieldPath, known: Collection[str]) -> _Fields:
        """As in Go, empty text is the same as no field."""
        written = self._mapping(value, field)
        for key in written:
            if key not in known:
                self._unknown(key, field, known)
        return {key: it for key, it in written.items() if key in known and it not in (None, "")}

    def _unknown(self, key: str, field: FieldPath, known: Collection[str]) -> None:
        meant = closest(key, known)
        advice = f"; did you mean `{meant}`?" if meant else ""
        self._faults.append(Fault((*field, key), f"unknown field {quoted(key)}{advice}"))

    def _located(self, faults: Iterable[Fault]) -> list[Problem]:
        """Once each, though a rule was copied to several services."""
        problems = (
            Problem(self._file, self._root.nearest(field).line, format_field(field), message)
            for field, message in dict.fromkeys(faults)
        )
        return sorted(problems, key=lambda problem: problem.line or 0)


def _camel(fields: _Fields) -> _Fields:
    return {to_camel(key): value for key, value in fields.items()}


def _snake(field: Iterable[str | int]) -> FieldPath:
    return tuple(to_snake(step) if isinstance(step, str) else step for step in field)
