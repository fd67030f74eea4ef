"""The verdict on a whole text: its statements, resolved in the catalog and put to the rules."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from gatepass.resources.problems import shortened
from gatepass.sql import limits, presets
from gatepass.sql.catalog import Catalog, Entry, Function, Name, function_name
from gatepass.sql.classifier import classify
from gatepass.sql.effects import DbObject, Effect, Statement
from gatepass.sql.escalation import escalate, function_names, function_object, may_unsettle
from gatepass.sql.executing import beyond_selecting, expanded, in_order
from gatepass.sql.foresight import Sight, Sights, may_revert
from gatepass.sql.limits import TooComplexError
from gatepass.sql.policy import Policy
from gatepass.sql.reach import Relation
from gatepass.sql.resolving import relation_names, resolve_relations
from gatepass.sql.rewriting import replace_relations
from gatepass.sql.verdicts import SqlReason, Verdict
from gatepass.sql.vocabulary import Decision, Dialect, Group, Kind, Resolution

_STRICTNESS = {decision: rank for rank, decision in enumerate(Decision)}


@dataclass(frozen=True, slots=True)
class Judgement:
    statements: tuple[Statement, ...]
    """Resolved, and with each EXECUTE expanded."""
    verdicts: tuple[Verdict, ...]
    verdict: Verdict
    """The first of the strictest. A text with no statement is allowed."""
    text: str
    """What to send to the server."""


def names_in(
    statements: Sequence[Statement], prepared: Mapping[str, Statement]
) -> Collection[Name]:
    """All that `judge` may want to find in its catalog."""
    names: dict[Name, None] = {}
    is_unsettled = may_be_unsettled = False
    uses = 0
    for statement in filter(None, expanded(statements, prepared)):
        if (uses := uses + statement.uses) > limits.MAX_USES:
            return ()  # `judge` will refuse the text
        own = [*relation_names(statement), *function_names(statement)]
        if not is_unsettled:
            names.update(dict.fromkeys(own))
        if is_unsettled or may_be_unsettled:
            names.update(dict.fromkeys(map(Sight.ANY_SCHEMA.asks, own)))
        is_unsettled = is_unsettled or statement.unsettles
        may_be_unsettled |= may_revert(statement) or any(function_names(statement))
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
    try:
        judged = list(_judged(statements, policy, catalog, prepared, revertible))
    except TooComplexError as error:
        denial = _denial(policy, SqlReason.TOO_COMPLEX, str(error))
        judged = [(statement, denial) for statement in statements]
    resolved = tuple(statement for statement, _ in judged)
    verdicts = [verdict for _, verdict in judged]
    for index, (statement, verdict) in enumerate(judged):
        if not verdict.redirects:
            continue
        if obstacle := _obstacle_to_redirect(statement, verdict, len(statements)):
            explanation = f"the statement needs a redirect, but {obstacle}"
            verdicts[index] = _denial(
                policy, SqlReason.REDIRECT_IMPOSSIBLE, explanation, verdict.rule
            )
        else:
            text = _redirected(text, statement, verdict)
    return _concluded(resolved, verdicts, text)


def judge_function_call(oid: int, policy: Policy, catalog: Catalog | None) -> Judgement:
    """For the wire protocol's FunctionCall. The catalog should hold `function_name(oid)`."""
    entry = (catalog or {}).get(function_name(oid)) if policy.spec.dialect.has_catalog else None
    if entry and entry.functions:
        statement = _as_call(entry.functions[0])
    else:
        resolution = Resolution.CATALOG_UNRESOLVED if entry else Resolution.CATALOG_UNAVAILABLE
        effect = _calling(DbObject(Kind.FUNCTION, is_opaque=True), resolution)
        statement = Statement("FUNCTION_CALL", (effect,), unsettles=True)
    return _concluded((statement,), [policy.evaluate(statement)], "")


def _calling(function: DbObject, resolution: Resolution) -> Effect:
    return Effect(Group.PROCEDURAL, "function_call_protocol", (function,), resolution)


def _as_call(function: Function) -> Statement:
    """It does whatever the same call would do in SQL, with arguments that nobody has read."""
    name, arguments = function.name.replace('"', '""'), ", ".join("$1" for _ in function.arguments)
    (in_sql,) = classify(f'SELECT "{name}"({arguments})', Dialect.POSTGRES)
    # With no constants, the only relations that it can name are the server's own.
    built_in = {each: Entry((Relation(each.schema, each.name),)) for each in relation_names(in_sql)}
    in_sql = resolve_relations(in_sql, built_in, Sight.EXACT)
    call = _calling(function_object(function), Resolution.CATALOG_RESOLVED)
    return Statement(
        "FUNCTION_CALL",
        in_order([call, *beyond_selecting(in_sql)]),
        in_sql.implied,
        error=in_sql.error,
        unsettles=in_sql.unsettles or may_unsettle(function),
        lifts_read_only=in_sql.lifts_read_only,
    )


def _judged(
    statements: Sequence[Statement],
    policy: Policy,
    catalog: Catalog | None,
    prepared: Mapping[str, Statement],
    revertible: bool,
) -> Iterator[tuple[Statement, Verdict]]:
    sights, has_committed, uses = Sights(), False, 0
    # A script repeats itself, and each of its statements may reach a thousand partitions.
    alike: dict[tuple[Statement, Sights], tuple[Statement, Verdict]] = {}
    for written, whole in zip(statements, expanded(statements, prepared), strict=True):
        if whole is None:
            explanation = f'prepared statement "{shortened(written.executes or "")}" does not exist'
            yield written, _denial(policy, SqlReason.UNKNOWN_PREPARED_STATEMENT, explanation)
            continue
        key = replace(whole, start=0, end=0, digest="", redacted="", mentions=()), sights
        if (known := alike.get(key)) is None:
            known = alike[key] = _judged_alone(whole, policy, catalog, sights)
            uses += max(0, known[0].uses - whole.uses)
        if (uses := uses + whole.uses) > limits.MAX_USES:
            raise TooComplexError(limits.TOO_MANY_USES)
        resolved, verdict = known
        statement = replace(
            whole,
            effects=resolved.effects,
            implied=resolved.implied,
            unsettles=resolved.unsettles or (revertible and may_revert(whole)),
        )
        if has_committed and statement.boundary is None and verdict.decision is not Decision.DENY:
            explanation = "the database is read-only, so send what follows a COMMIT on its own"
            verdict = _denial(policy, SqlReason.READ_ONLY, explanation, presets.READ_ONLY)
        has_committed |= policy.is_read_only and presets.commits(statement)
        yield statement, verdict
        if statement.unsettles:
            sights = sights.after(whole)


def _judged_alone(
    statement: Statement, policy: Policy, catalog: Catalog | None, sights: Sights
) -> tuple[Statement, Verdict]:
    if catalog is not None:
        statement = resolve_relations(statement, catalog, sights.relations)
    statement = escalate(statement, policy.spec, catalog, sights.functions)
    verdict = policy.evaluate(statement)
    if verdict.decision is Decision.DENY and catalog is not None and sights != Sights():
        verdict = _with_advice(verdict, statement)
    return statement, verdict


def _with_advice(verdict: Verdict, statement: Statement) -> Verdict:
    effects = (*statement.effects, *statement.implied)
    if all(effect.resolution is not Resolution.CATALOG_UNAVAILABLE for effect in effects):
        return verdict
    advice = "the text may change what this statement's names mean, so send it on its own"
    return replace(verdict, explanation=f"{verdict.explanation}; {advice}")


def _obstacle_to_redirect(statement: Statement, verdict: Verdict, count: int) -> str:
    if count > 1:
        return "it is not alone in its text"
    if statement.not_rewritable:
        return statement.not_rewritable
    for source, _ in verdict.redirects:
        if sum(identity == source for identity in _mentioned(statement)) != 1:
            return f'it does not name "{source}" exactly once'
        if obstacle := statement.mentions[_mentioned(statement).index(source)].not_rewritable:
            return obstacle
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
    targets = dict(verdict.redirects)
    mentions = zip(statement.mentions, _mentioned(statement), strict=True)
    return replace_relations(
        text, [(mention, targets[source]) for mention, source in mentions if source in targets]
    )


def _denial(
    policy: Policy, reason: SqlReason, explanation: str, rule: str | None = None
) -> Verdict:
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
