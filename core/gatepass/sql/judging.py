"""The verdict on a whole text: its statements, resolved in the catalog and put to the rules."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from gatepass.resources.problems import shortened
from gatepass.sql.catalog import Catalog, Name, function_name
from gatepass.sql.effects import Boundary, DbObject, Effect, Statement
from gatepass.sql.escalation import escalate, function_names, function_object, may_unsettle
from gatepass.sql.executing import expanded
from gatepass.sql.policy import Policy
from gatepass.sql.resolving import Sight, asked_as, relation_names, resolve_relations
from gatepass.sql.verdicts import SqlReason, Verdict
from gatepass.sql.vocabulary import Decision, Group, Kind, Resolution

_STRICTNESS = {decision: rank for rank, decision in enumerate(Decision)}
_MAY_REVERT = (Boundary.END, Boundary.WITHIN)


@dataclass(frozen=True, slots=True)
class Judgement:
    statements: tuple[Statement, ...]
    """Resolved, and with each EXECUTE expanded."""
    verdicts: tuple[Verdict, ...]
    verdict: Verdict
    """The first of the strictest. A text with no statement is allowed."""
    text: str
    """What to send to the server."""


class _Sights(NamedTuple):
    relations: Sight = Sight.EXACT
    functions: Sight = Sight.EXACT


def names_in(
    statements: Sequence[Statement], prepared: Mapping[str, Statement]
) -> Collection[Name]:
    """All that `judge` may want to find in its catalog."""
    names: dict[Name, None] = {}
    sights = {Sight.EXACT}
    for statement in filter(None, expanded(statements, prepared)):
        for name in (*relation_names(statement), *function_names(statement)):
            names.update((asked_as(name, sight), None) for sight in sights)
        if statement.unsettles:
            sights = {Sight.ANY_SCHEMA}
        elif statement.boundary in _MAY_REVERT or any(function_names(statement)):
            sights.add(Sight.ANY_SCHEMA)
    return names.keys()


def judge(
    text: str,
    statements: Sequence[Statement],
    policy: Policy,
    catalog: Catalog | None,
    prepared: Mapping[str, Statement],
    *,
    live: bool,
    revertible: bool = False,
) -> Judgement:
    """With `live`, a name that the catalog lacks could be anything. Offline, with no catalog at
    all, names are taken as written.

    `revertible` says that the open transaction has run a statement that unsettles.
    """
    if not policy.spec.dialect.has_catalog:
        catalog = None
    elif catalog is None and live:
        catalog = {}
    judged = list(_judged(statements, policy, catalog, prepared, revertible))
    resolved = tuple(statement for statement, _ in judged)
    verdicts = [verdict for _, verdict in judged]
    for index, (statement, verdict) in enumerate(judged):
        if not verdict.redirects:
            continue
        if obstacle := _obstacle_to_redirect(statement, verdict, len(statements)):
            explanation = f"the statement needs a redirect, but {obstacle}"
            verdicts[index] = _denial(policy, SqlReason.REDIRECT_IMPOSSIBLE, explanation, verdict)
        else:
            text = _redirected(text, statement, verdict)
    return _concluded(resolved, verdicts, text)


def judge_function_call(oid: int, policy: Policy, catalog: Catalog | None) -> Judgement:
    """For the wire protocol's FunctionCall. The catalog should hold `function_name(oid)`."""
    entry = (catalog or {}).get(function_name(oid)) if policy.spec.dialect.has_catalog else None
    if entry and entry.functions:
        function = entry.functions[0]
        target, resolution = function_object(function), Resolution.CATALOG_RESOLVED
        unsettles = may_unsettle(function)
    else:
        target, unsettles = DbObject(Kind.FUNCTION, is_opaque=True), True
        resolution = Resolution.CATALOG_UNRESOLVED if entry else Resolution.CATALOG_UNAVAILABLE
    effect = Effect(Group.PROCEDURAL, "function_call_protocol", (target,), resolution)
    statement = Statement("FUNCTION_CALL", (effect,), unsettles=unsettles)
    return _concluded((statement,), [policy.evaluate(statement)], "")


def _judged(
    statements: Sequence[Statement],
    policy: Policy,
    catalog: Catalog | None,
    prepared: Mapping[str, Statement],
    revertible: bool,
) -> Iterator[tuple[Statement, Verdict]]:
    sights = _Sights()
    for written, whole in zip(statements, expanded(statements, prepared), strict=True):
        if whole is None:
            explanation = f'prepared statement "{shortened(written.executes or "")}" does not exist'
            yield written, _denial(policy, SqlReason.UNKNOWN_PREPARED_STATEMENT, explanation)
            continue
        statement = whole if catalog is None else resolve_relations(whole, catalog, sights[0])
        statement = escalate(statement, policy.spec, catalog, sights.functions)
        if revertible and statement.boundary in _MAY_REVERT:
            statement, after = replace(statement, unsettles=True), _sights_after_end(statement)
        else:
            after = _sights_after(whole) if statement.unsettles else sights
        yield statement, policy.evaluate(statement)
        sights = _Sights(*map(max, sights, after))


def _sights_after_end(statement: Statement) -> _Sights:
    """A commit ends what SET LOCAL began. A rollback also brings back what was dropped."""
    sight = Sight.ANY_SCHEMA if statement.verb == "COMMIT" else Sight.BLIND
    return _Sights(sight, sight)


def _sights_after(statement: Statement) -> _Sights:
    relations = functions = Sight.ANY_SCHEMA
    for effect in statement.effects:
        if effect.group in (Group.UNKNOWN, Group.PROCEDURAL):
            return _Sights(Sight.BLIND, Sight.BLIND)
        if effect.group not in (Group.SCHEMA_CREATE, Group.SCHEMA_ALTER):
            continue
        # A new table or index is no way to rows or code that were there before.
        if effect.subtype not in ("create_table", "create_index"):
            relations = Sight.BLIND
        if {each.kind for each in effect.objects} & {Kind.FUNCTION, Kind.SCHEMA}:
            functions = Sight.BLIND
    return _Sights(relations, functions)


def _obstacle_to_redirect(statement: Statement, verdict: Verdict, count: int) -> str:
    if count > 1:
        return "it is not alone in its text"
    if statement.not_rewritable:
        return statement.not_rewritable
    for source, _ in verdict.redirects:
        if sum(identity == source for identity in _mentioned(statement)) != 1:
            return f'it does not name "{source}" exactly once'
    return ""


def _mentioned(statement: Statement) -> list[str]:
    """The identity of each mention."""
    identities = {
        (each.schema, each.name): each.identity
        for effect in statement.effects
        for each in effect.objects
        if each.kind is not Kind.FUNCTION and each.identity
    }
    return [
        identities.get((mention.relation.schema, mention.relation.name), "")
        for mention in statement.mentions
    ]


def _redirected(text: str, statement: Statement, verdict: Verdict) -> str:
    from gatepass.sql.rewriting import replace_relations

    targets = dict(verdict.redirects)
    mentions = zip(statement.mentions, _mentioned(statement), strict=True)
    return replace_relations(
        text, {mention: targets[source] for mention, source in mentions if source in targets}
    )


def _denial(
    policy: Policy, reason: SqlReason, explanation: str, instead_of: Verdict | None = None
) -> Verdict:
    rule = instead_of.rule if instead_of else None
    return Verdict(Decision.DENY, rule, reason, explanation, rolls_back=policy.is_read_only)


def _concluded(
    statements: tuple[Statement, ...], verdicts: Sequence[Verdict], text: str
) -> Judgement:
    deciding = max(
        verdicts, key=lambda each: _STRICTNESS[each.decision], default=Verdict(Decision.ALLOW)
    )
    if deciding.decision is Decision.DENY:
        denials = [verdict for verdict in verdicts if verdict.decision is Decision.DENY]
        # A mild denial in front must not shield the connection from a harsh one behind it.
        deciding = next((denial for denial in denials if not denial.rolls_back), deciding)
        sibling = Verdict(
            Decision.DENY,
            reason=SqlReason.DENIED_BY_SIBLING,
            explanation="another statement of the same text is denied",
            rolls_back=deciding.rolls_back,
        )
        verdicts = [each if each.decision is Decision.DENY else sibling for each in verdicts]
    return Judgement(statements, tuple(verdicts), deciding, text)
