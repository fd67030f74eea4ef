"""Rules, sorted by what their scopes name, so that a question meets only those that could match."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from gatepass.access.catalogue import PolicyText
from gatepass.access.rules import Rule, Uid, read_rules
from gatepass.access.schema import TIME_FIELDS
from gatepass.errors import InvalidValueError

if TYPE_CHECKING:
    from cedarpy import PolicySet

_MAX_REMEMBERED_TEXT = 8 << 20


class _Readings:
    """Most new bundles change no policy. The bound is on size, since tenants write the texts."""

    def __init__(self) -> None:
        self._rules: dict[str, Sequence[Rule]] = {}
        self._size = 0

    def rules_of(self, text: str) -> Sequence[Rule]:
        if (rules := self._rules.get(text)) is None:
            if self._size + len(text) > _MAX_REMEMBERED_TEXT:
                self._rules, self._size = {}, 0
            rules = self._rules[text] = read_rules(text)
            self._size += len(text)
        return rules


_READINGS = _Readings()


class Outcome(NamedTuple):
    matched: list[str]
    failed: list[str]


class Shelf:
    """Rules of one effect, with one scope."""

    def __init__(self, named: Sequence[tuple[str, Rule]]) -> None:
        self._names = [name for name, _ in named]
        self._rules = rules = [rule for _, rule in named]
        self._parsed: dict[bool, PolicySet] = {}
        self.is_permit = rules[0].is_permit
        self.actions = rules[0].actions
        self.is_for_agents = any(rule.is_for_agents for rule in rules)
        self.reads = frozenset(name for rule in rules for name in rule.reads)
        self.reads_time = bool(self.reads & TIME_FIELDS)
        self.reads_approval = "approved" in self.reads
        self.passes = sum(rule.passes for rule in rules)
        self.arguments = frozenset(name for rule in rules for name in rule.arguments)

    def evaluate(self, request: dict[str, object], entities: str, *, at_best: bool) -> Outcome:
        import cedarpy  # a gateway without policies does not pay for it

        try:
            result = cedarpy.is_authorized(request, self._policy_set(at_best), entities)
        except ValueError:
            return Outcome([], self._names)
        found = result.diagnostics
        if found.errors or result.decision is cedarpy.Decision.NoDecision:
            # Cedar skips a policy that fails, which would lift a forbid.
            said = " ".join(found.errors)
            failed = [name for at, name in enumerate(self._names) if f"policy `{at}`" in said]
            return Outcome([], failed or self._names)
        return Outcome([self._names[int(at)] for at in found.reasons], [])

    def _policy_set(self, at_best: bool) -> "PolicySet":
        import cedarpy

        if at_best not in self._parsed:
            policies = {
                str(at): json.loads(rule.at_best if at_best else rule.as_json)
                for at, rule in enumerate(self._rules)
            }
            whole = {"staticPolicies": policies, "templates": {}, "templateLinks": []}
            self._parsed[at_best] = cedarpy.PolicySet.from_json_str(json.dumps(whole))
        return self._parsed[at_best]


class Shelves:
    """The policies of one namespace, or the administrator's."""

    def __init__(self, policies: Iterable[PolicyText]) -> None:
        self.broken: list[str] = []
        """Those whose forbids are unknown."""
        alike = defaultdict[tuple[object, ...], list[tuple[str, Rule]]](list)
        for policy in policies:
            for rule in self._read(policy):
                name = f"{policy.name}#{rule.id}" if rule.id else policy.name
                alike[rule.resource, rule.principal, rule.is_permit, rule.actions] += [(name, rule)]
        self._by_scope: dict[Uid | None, dict[Uid | None, list[Shelf]]] = {}
        for named in alike.values():
            _, rule = named[0]
            by_principal = self._by_scope.setdefault(rule.resource, {})
            by_principal.setdefault(rule.principal, []).append(Shelf(named))

    def matching(
        self, principals: Sequence[Uid | None], resources: Iterable[Uid | None]
    ) -> Iterator[Shelf]:
        """None finds the rules whose scope names no entity."""
        for by_principal in filter(None, map(self._by_scope.get, resources)):
            for principal in principals:
                yield from by_principal.get(principal, ())

    def _read(self, policy: PolicyText) -> Sequence[Rule]:
        try:
            if policy.text is not None:
                return _READINGS.rules_of(policy.text)
        except InvalidValueError:
            pass  # another release's schema accepted it
        self.broken.append(policy.name)
        return ()
