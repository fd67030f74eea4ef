"""The verdict on a tool, a resource or a prompt: the Backend's lists, then Cedar. No I/O."""

import re
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple
from urllib.parse import unquote

from gatepass.access.catalogue import Reachable
from gatepass.access.judging import Judge, Principal, Ruling
from gatepass.mcp.wire import Json
from gatepass.permissions.reasons import Reason as Denial
from gatepass.resources.mcp import McpTerms
from gatepass_dataplane.http.problems import ProblemError
from gatepass_dataplane.mcp.messages import Item
from gatepass_dataplane.mcp.refusals import McpReason

_MAX_DECODINGS = 3
_DOT_SEGMENT = re.compile(r"(?:^|[/\\:])\.\.?(?:$|[/\\?#;])")
_QUERY_OR_FRAGMENT = re.compile(r"(?<!\{)[?#].*")  # `{?` is part of a template
_UNOPPOSED = Ruling(allowed=True)
_ADVICE = {
    Denial.FORBIDDEN_BY_POLICY: "An AccessPolicy forbids {what}.",
    Denial.NOT_PERMITTED: "No AccessPolicy permits {what}.",
    Denial.APPROVAL_REQUIRED: "Only approved access covers {what}.",
    Denial.POLICY_ERROR: "An AccessPolicy is invalid, or could not judge {what}.",
}


class Verdict(NamedTuple):
    needs_approval: bool
    policies: tuple[str, ...] = ()
    until: datetime | None = None
    """When the clock alone may change it."""


@dataclass(frozen=True)
class Rules:
    """For one caller at one Backend, as things stand."""

    terms: McpTerms
    judge: Judge | None
    """None if the Gateway has neither policies nor people."""
    resource: Reachable | None
    who: Principal
    now: datetime

    def shows(self, item: Item) -> bool:
        """Whether the caller might use it, with the right arguments or an approval."""
        try:
            self.check(item, None)
        except ProblemError:
            return False
        return True

    def check(self, item: Item, arguments: Json | None) -> Verdict:
        """Raises `ProblemError` unless it is allowed, or would be with an approval."""
        is_tool = item.kind == "tool"
        for name in _readings(item.name) if item.kind == "resource" else (item.name,):
            if not self.terms.lists(item.kind, name):
                why = f"You may not use {_named(item)}."
                raise McpReason.NOT_LISTED.problem(f"{why} Use one that is listed.")
            ruling = self._ruling(Item(item.kind, name), arguments)
            if not (ruling.allowed or (is_tool and ruling.needs_approval)):
                raise _refusal(ruling, item)
        waits = is_tool and (ruling.needs_approval or self.terms.needs_approval(item.name))
        return Verdict(waits, ruling.policies, ruling.until)

    def approved(self) -> "Rules":
        return replace(self, who=replace(self.who, approved=True))

    def _ruling(self, item: Item, arguments: Json | None) -> Ruling:
        judge, who, resource = self.judge, self.who, self.resource
        if judge is None and not who.is_person:
            return _UNOPPOSED
        if judge is None or resource is None:
            return Ruling(allowed=False, reason=Denial.NOT_PERMITTED)
        if item.kind == "tool":
            return judge.tool(who, resource, item.name, arguments, self.now)
        return judge.mcp_item(who, resource, item.kind, item.name, self.now)


def _readings(uri: str) -> list[str]:
    """A server may decode a URI, or look up only its path, so rules must hold for each form."""
    readings = [uri]
    while (decoded := unquote(readings[-1])) != readings[-1] and len(readings) <= _MAX_DECODINGS:
        readings.append(decoded)
    if decoded != readings[-1] or not decoded.isprintable() or _DOT_SEGMENT.search(decoded):
        why = "The URI has a `.` or `..` segment, or hides something in its escapes."
        raise McpReason.AMBIGUOUS_URI.problem(f"{why} Name the resource plainly.")
    readings += [_QUERY_OR_FRAGMENT.sub("", each) for each in readings]
    return list(dict.fromkeys(readings))


def _named(item: Item) -> str:
    return f"the {item.kind} {item.name[:200]!r}"


def _refusal(ruling: Ruling, item: Item) -> ProblemError:
    denial = ruling.reason or Denial.NOT_PERMITTED
    what = f"this call of {_named(item)}" if item.kind == "tool" else _named(item)
    text = _ADVICE[denial].format(what=what)
    if ruling.policies:
        text += f" Policy: {', '.join(ruling.policies)}."
    if item.kind == "tool":
        text += " The tool was not run, and the same arguments will be refused again."
    return McpReason[denial.name].problem(text, policies=ruling.policies)
