"""Which effects and objects one statement rule is about."""

from gatepass.globs import compile_globs
from gatepass.resources.db_rules import ANY_RESOLUTION, DenyMode, StatementRule
from gatepass.sql.effects import DbObject, Effect
from gatepass.sql.messages import Template
from gatepass.sql.operations import PLUMBING
from gatepass.sql.vocabulary import RELATION_KINDS, Decision, Group, Kind, Resolution

_IN_SCHEMAS = RELATION_KINDS | {Kind.FUNCTION}


class Rule:
    """A statement rule, compiled."""

    def __init__(self, written: StatementRule, index: int) -> None:
        self.index = index
        self.name = written.name or f"rules[{index}]"
        self.decision = written.decision
        self.groups = written.groups
        self.message = Template(written.message)
        self.timeout = written.timeout
        self.rolls_back = written.deny_mode_in_tx is DenyMode.ROLLBACK_THEN_CONTINUE
        self.permits = self.decision in (Decision.ALLOW, Decision.AUDIT)
        self.redirect = (
            (written.relations[0], written.target) if self.decision is Decision.REDIRECT else None
        )

        self._subtypes = frozenset(written.subtypes)
        self._requires_where = written.require_where
        self._resolution = written.match_object_resolution.removeprefix(ANY_RESOLUTION)
        self._objects = compile_globs(written.objects)
        self._schemas = compile_globs(written.schemas)
        self._relations = compile_globs(written.relations)
        self._functions = compile_globs(written.functions)
        self._names_objects = bool(self._objects or self._relations or self._functions)
        self.has_selectors = self._names_objects or bool(self._schemas)
        self.uses_catalog = bool(
            self._relations or self._functions or self._schemas
        ) or self._resolution.startswith("catalog_")

        functions = self._functions.with_any_arguments()
        self._qualified = dict.fromkeys(RELATION_KINDS, self._relations)
        self._qualified[Kind.FUNCTION] = functions
        self._unqualified = dict.fromkeys(RELATION_KINDS, self._relations.in_any_schema())
        self._unqualified[Kind.FUNCTION] = functions.in_any_schema()

    def vouches_for(self, view: str) -> bool:
        """Whether it lets a view through by name, and with it whatever the view reaches."""
        if self.redirect:
            return view in self.redirect
        return (
            self.permits
            and view in self._relations.literals
            and self._fits(Resolution.CATALOG_RESOLVED)
            and (not self._schemas or view.partition(".")[0] in self._schemas)
        )

    def applies(self, effect: Effect) -> bool:
        """For an effect of one of its groups."""
        if self._subtypes and effect.subtype not in self._subtypes:
            return False
        return effect.has_where or not self._requires_where

    def selects_bare(self, effect: Effect) -> bool:
        """For an effect with no objects."""
        if self._names_objects:
            return False
        if effect.group is Group.READ and self.permits:
            return True
        ignores_schemas = effect.group in PLUMBING or effect.subtype == "function_call_protocol"
        return (ignores_schemas or not self._schemas) and self._fits(effect.resolution)

    def selects(self, effect: Effect, target: DbObject) -> bool:
        if not self._fits(effect.resolution):
            return False
        if target.is_opaque:
            return not self.has_selectors
        return self._in_schemas(target) and (not self._names_objects or self._names(target))

    def could_select(self, effect: Effect, target: DbObject) -> bool:
        """Whether it might select the object, if all about it were known.

        That is reason enough to restrict, and never to permit.
        """
        if self.permits:
            return False
        # An effect takes its worst object's resolution, so one odd name would hide the others.
        if not self.has_selectors:
            return self._fits(Resolution.CATALOG_RESOLVED) and _may_be_in_catalog(effect, target)
        if not (self._fits(effect.resolution) or self._fits(Resolution.CATALOG_RESOLVED)):
            return False
        return self._could_be_in_schemas(target) and (
            not self._names_objects or self._could_name(target)
        )

    def _fits(self, resolution: Resolution) -> bool:
        return not self._resolution or resolution == self._resolution

    def _in_schemas(self, target: DbObject) -> bool:
        schemas = (target.schema, target.resolved_schema)
        return not self._schemas or any(schema and schema in self._schemas for schema in schemas)

    def _names(self, target: DbObject) -> bool:
        if target.name in self._objects:
            return True
        if not target.identity:
            return False
        if target.kind is Kind.FUNCTION:
            return target.identity in self._functions
        return target.kind in RELATION_KINDS and target.identity in self._relations

    def _could_be_in_schemas(self, target: DbObject) -> bool:
        if self._in_schemas(target):
            return True
        if target.kind is Kind.SCHEMA:
            return target.is_opaque or target.name in self._schemas
        return target.kind in _IN_SCHEMAS and not (target.schema or target.resolved_schema)

    def _could_name(self, target: DbObject) -> bool:
        if target.is_opaque:
            return bool(self._objects or self._qualified.get(target.kind))
        if self._names(target):
            return True
        if target.identity or target.kind not in _IN_SCHEMAS:
            return False
        if schema := target.resolved_schema or target.schema:
            return f"{schema}.{target.name}" in self._qualified[target.kind]
        return target.name in self._unqualified[target.kind]


def _may_be_in_catalog(effect: Effect, target: DbObject) -> bool:
    is_unknown = target.is_opaque or effect.resolution is Resolution.CATALOG_UNAVAILABLE
    return target.kind in _IN_SCHEMAS and (is_unknown or bool(target.identity))
