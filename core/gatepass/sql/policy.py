"""A DBService's rules, applied to statements and connections. Their order changes only which of
two equal rules is named."""

from collections.abc import Iterator, Sequence
from enum import IntEnum, auto
from typing import NamedTuple

from gatepass.resources.db_service import DBServiceSpec, MatchKind
from gatepass.resources.problems import shortened
from gatepass.sql import presets
from gatepass.sql.connections import Client as Client
from gatepass.sql.connections import ClientRule
from gatepass.sql.effects import DbObject, Effect, Statement
from gatepass.sql.selectors import Rule
from gatepass.sql.verdicts import SqlReason, Verdict
from gatepass.sql.vocabulary import Decision, Group


class Outcome(IntEnum):
    """The mildest first."""

    ALLOW = auto()
    AUDIT = auto()
    REDIRECT = auto()
    APPROVE = auto()
    REDIRECT_IMPOSSIBLE = auto()
    NO_RULE = auto()
    READ_ONLY = auto()
    DENY = auto()


_OUTCOMES = {decision: Outcome[decision.name] for decision in Decision}
_DECISIONS = {outcome: decision for decision, outcome in _OUTCOMES.items()}
_UNCOVERING = (Group.SCHEMA_DESTROY, Group.SCHEMA_ALTER, Group.PRIVILEGE)


class Finding(NamedTuple):
    """What one rule, the preset, or the lack of both makes of one object."""

    outcome: Outcome
    effect: Effect
    target: DbObject | None
    """None for an effect with no objects."""
    rule: Rule | None = None
    is_certain: bool = True
    """If not, the object only could be what the rule names."""

    @property
    def rule_name(self) -> str | None:
        if self.rule:
            return self.rule.name
        return None if self.outcome is Outcome.NO_RULE else presets.READ_ONLY


class Policy:
    def __init__(self, spec: DBServiceSpec) -> None:
        rules = [Rule(rule, index) for index, rule in enumerate(spec.rules)]
        self.spec = spec
        self.is_read_only = spec.preset == presets.READ_ONLY
        self.uses_catalog = any(rule.uses_catalog for rule in rules)
        self._rules = {group: [rule for rule in rules if group in rule.groups] for group in Group}
        decisions = {rule.decision for group in _UNCOVERING for rule in self._rules[group]}
        self.lets_names_be_uncovered = not self.is_read_only and bool(decisions - {Decision.DENY})
        """Agents may drop or rename a relation, and so give its name to the next on the path."""
        self._client_rules = [
            ClientRule(rule, index) for index, rule in enumerate(spec.connection_rules)
        ]

    def admit(self, kind: MatchKind, client: Client) -> Verdict:
        rules = [rule for rule in self._client_rules if rule.kind is kind]
        if not rules and self.is_read_only and kind is not MatchKind.REPLICATION:
            return Verdict(Decision.ALLOW, presets.READ_ONLY)
        if not any(rule.selects(client) for rule in rules):
            explanation = f'no connection rule of the kind "{kind}" matches'
            return Verdict(Decision.DENY, None, SqlReason.NO_RULE, explanation)
        matching = [rule for rule in rules if rule.selects(client) or rule.could_restrict(client)]
        winner = max(matching, key=lambda rule: _OUTCOMES[rule.decision])
        timeouts = [rule.timeout for rule in matching if rule.decision is Decision.APPROVE]
        return Verdict(
            winner.decision,
            winner.name,
            SqlReason.DENIED_BY_RULE if winner.decision is Decision.DENY else None,
            message=winner.message,
            timeout=min(timeouts) if winner.decision is Decision.APPROVE else None,
        )

    def evaluate(self, statement: Statement) -> Verdict:
        findings = self.findings(statement)
        worst = max(finding.outcome for finding in findings)
        deciding = [finding for finding in findings if finding.outcome is worst]
        named = min(
            (finding for finding in deciding if finding.effect is deciding[0].effect),
            key=lambda finding: finding.rule.index if finding.rule else len(self.spec.rules),
        )
        rules = [finding.rule for finding in deciding if finding.rule]
        if worst is Outcome.DENY:
            return Verdict(
                Decision.DENY,
                named.rule_name,
                SqlReason.DENIED_BY_RULE,
                f"{_place(named)} {'is' if named.is_certain else 'could be'} what the rule denies",
                _message(named, statement),
                rolls_back=all(rule.rolls_back for rule in rules),
            )
        if worst > Outcome.APPROVE:
            return self._refusal(named, statement)
        redirects = sorted({f.rule.redirect for f in findings if f.rule and f.rule.redirect})
        if len(dict(redirects)) < len(redirects) or _redirects_two_at_once(findings):
            explanation = 'several redirects apply to one "read" effect'
            return Verdict(
                Decision.DENY, None, SqlReason.NO_RULE, explanation, rolls_back=self.is_read_only
            )
        return Verdict(
            _DECISIONS[worst],
            named.rule_name,
            message=_message(named, statement),
            timeout=min(rule.timeout for rule in rules) if worst is Outcome.APPROVE else None,
            redirects=tuple(redirects),
        )

    def findings(self, statement: Statement) -> list[Finding]:
        """In the order of the effects, the implied ones last."""
        found = [each for effect in statement.effects for each in self._cover(effect, statement)]
        if self.is_read_only and statement.lifts_read_only:
            found.append(Finding(Outcome.READ_ONLY, statement.effects[0], None))
        found.extend(each for effect in statement.implied for each in self._objections(effect))
        return found

    def _applying(self, effect: Effect) -> list[Rule]:
        return [rule for rule in self._rules[effect.group] if rule.applies(effect)]

    def _cover(self, effect: Effect, statement: Statement) -> Iterator[Finding]:
        rules = self._applying(effect)
        preset = self._preset_outcome(effect, statement)
        for target in effect.objects or (None,):
            is_covered = preset is not None
            for rule in rules:
                outcome = _OUTCOMES[rule.decision]
                if rule.selects(effect, target) if target else rule.selects_bare(effect):
                    is_covered = True
                    yield Finding(outcome, effect, target, rule)
                elif target and rule.could_select(effect, target):
                    outcome = Outcome.REDIRECT_IMPOSSIBLE if rule.redirect else outcome
                    yield Finding(outcome, effect, target, rule, is_certain=False)
            if preset is not None:
                yield Finding(preset, effect, target)
            if not is_covered:
                yield Finding(Outcome.NO_RULE, effect, target)

    def _preset_outcome(self, effect: Effect, statement: Statement) -> Outcome | None:
        if not self.is_read_only:
            return None
        if presets.forbids(effect):
            return Outcome.READ_ONLY
        return Outcome.ALLOW if presets.allows(effect, statement) else None

    def _objections(self, effect: Effect) -> Iterator[Finding]:
        rules = self._applying(effect)
        if effect.through and any(rule.vouches_for(effect.through) for rule in rules):
            return
        for rule in rules:
            if rule.permits or not rule.has_selectors:
                continue
            outcome = Outcome.REDIRECT_IMPOSSIBLE if rule.redirect else _OUTCOMES[rule.decision]
            for target in effect.objects:
                if rule.redirect and not target.is_opaque:
                    continue  # a view of the source is not redirected
                is_certain = rule.selects(effect, target)
                if is_certain or rule.could_select(effect, target):
                    yield Finding(outcome, effect, target, rule, is_certain)

    def _refusal(self, finding: Finding, statement: Statement) -> Verdict:
        """A denial that no `deny` rule made."""
        if finding.outcome is Outcome.REDIRECT_IMPOSSIBLE:
            reason = SqlReason.REDIRECT_IMPOSSIBLE
            explanation = f"{_place(finding)} may need a redirect, but not every name is resolved"
        elif finding.outcome is Outcome.NO_RULE:
            reason, explanation = SqlReason.NO_RULE, f"no rule covers {_place(finding)}"
        elif presets.forbids(finding.effect):
            reason = SqlReason.READ_ONLY
            explanation = f"the database is read-only, which forbids {_place(finding)}"
        else:
            reason = SqlReason.READ_ONLY
            explanation = "the database is read-only, and this statement could undo that"
        if finding.effect.group is Group.UNKNOWN and statement.error:
            explanation += f": {statement.error}"
        return Verdict(
            Decision.DENY, finding.rule_name, reason, explanation, rolls_back=self.is_read_only
        )


def _redirects_two_at_once(findings: Sequence[Finding]) -> bool:
    sources: dict[int, str] = {}
    return any(
        sources.setdefault(id(finding.effect), finding.rule.redirect[0]) != finding.rule.redirect[0]
        for finding in findings
        if finding.rule and finding.rule.redirect
    )


def _place(finding: Finding) -> str:
    effect, target = finding.effect, finding.target
    if target is None:
        return f'the "{effect.group}" effect'
    name = f"a computed {target.kind}" if target.is_opaque else f'"{shortened(target.name)}"'
    through = f' through "{shortened(effect.through)}"' if effect.through else ""
    return f'{name} in "{effect.group}" effect{through}'


def _message(finding: Finding, statement: Statement) -> str:
    if finding.rule is None:
        return ""
    effect = finding.effect
    fields = {"Operation": effect.group, "Subtype": effect.subtype, "Verb": statement.verb}
    if effect.objects:
        first = effect.objects[0]
        fields["Schema"] = shortened(first.schema or first.resolved_schema)
        fields["Object"] = shortened(first.name)
    return finding.rule.message.fill(fields)
