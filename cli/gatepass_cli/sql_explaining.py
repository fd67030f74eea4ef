"""`gatepass db explain`: the gateway's own judgement of some SQL, with no database."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from gatepass.errors import GatepassError
from gatepass.files import read_standard_input
from gatepass.resources.db_service import DBServiceSpec, TlsMode
from gatepass.resources.fields import format_duration
from gatepass.resources.problems import printable, shortened
from gatepass.resources.text import BOM, Text, UnreadableError
from gatepass.sql.classifier import SearchPath, classify
from gatepass.sql.describing import effect_as_json
from gatepass.sql.effects import DbObject, Effect, Statement
from gatepass.sql.fixtures import Fixture
from gatepass.sql.judging import Judgement, judge, names_in
from gatepass.sql.limits import MAX_BYTES
from gatepass.sql.policy import Finding, Policy
from gatepass.sql.verdicts import Verdict
from gatepass.sql.vocabulary import Decision


@dataclass(frozen=True)
class Explanation:
    policy: Policy
    judgement: Judgement

    def to_json(self) -> dict[str, Any]:
        return {
            "decision": self.judgement.verdict.decision,
            "rule": self.judgement.verdict.rule,
            "statements": [
                {"effects": [effect_as_json(effect) for effect in statement.effects]}
                for statement in self.judgement.statements
            ],
        }

    def to_text(self) -> str:
        return "\n".join(map(printable, self._lines()))

    def _lines(self) -> Iterator[str]:
        verdict, statements = self.judgement.verdict, self.judgement.statements
        yield _summary(verdict)
        if verdict.message:
            yield f"message: {verdict.message}"
        if verdict.redirects and verdict.decision is not Decision.DENY:
            yield f"runs as: {self.judgement.text}"
        for statement, own in zip(statements, self.judgement.verdicts, strict=True):
            yield ""
            yield shortened(" ".join(statement.redacted.split()))
            if len(statements) > 1:
                yield f"  {_summary(own)}"
            yield from self._coverage(statement)

    def _coverage(self, statement: Statement) -> Iterator[str]:
        found: dict[tuple[int, DbObject | None], list[Finding]] = {}
        for finding in self.policy.findings(statement):
            found.setdefault((id(finding.effect), finding.target), []).append(finding)
        for effects, is_implied in ((statement.effects, False), (statement.implied, True)):
            for effect in effects:
                yield f"  {_heading(effect, is_implied)}"
                for target in (*effect.objects, None):
                    findings = found.get((id(effect), target), [])
                    if target or findings:
                        yield f"    {_name(target)}: {_outcomes(findings)}"


def explain_sql(
    spec: DBServiceSpec, sql: str, fixture: Fixture | None, path: SearchPath
) -> Explanation:
    if spec.tls_mode is TlsMode.PASSTHROUGH:
        raise GatepassError("that service is `passthrough`, so the gateway reads no statement")
    policy = Policy(spec)
    statements = classify(sql, spec.dialect, path)
    catalog = fixture.entries(names_in(statements, {})) if fixture else None
    return Explanation(policy, judge(sql, statements, policy, catalog, {}, live=False))


def piped_sql() -> str:
    try:
        return Text(read_standard_input(limit=MAX_BYTES)).written.lstrip(BOM)
    except UnreadableError as error:
        raise GatepassError(f"<stdin>:{error.line}: {error}") from None


def _summary(verdict: Verdict) -> str:
    by = f" by {verdict.rule}" if verdict.rule else ""
    within = f", within {format_duration(verdict.timeout)}" if verdict.timeout else ""
    why = f" ({verdict.reason}): {verdict.explanation}" if verdict.reason else ""
    return f"{verdict.decision}{by}{within}{why}"


def _heading(effect: Effect, is_implied: bool) -> str:
    parts = (
        f"{effect.group} ({effect.subtype})" if effect.subtype else effect.group,
        effect.resolution if effect.objects else "",
        f"through {effect.through}" if effect.through else "implied" if is_implied else "",
    )
    return ", ".join(filter(None, parts))


def _name(target: DbObject | None) -> str:
    if target is None:
        return "no object"
    if target.is_opaque:
        return f"any {target.kind}"
    written = f"{target.schema}.{target.name}" if target.schema else target.name
    return f"{target.kind} {target.identity or written}".rstrip()


def _outcomes(findings: Iterable[Finding]) -> str:
    """The strictest first."""
    outcomes = (
        each.outcome.name.lower().replace("_", " ")
        + (f" by {each.rule_name}" if each.rule_name else "")
        + ("" if each.is_certain else " (it could be what that names)")
        for each in sorted(findings, key=lambda each: -each.outcome)
    )
    return ", ".join(outcomes) or "no objection"
