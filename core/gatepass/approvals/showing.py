"""Requests as an approver reads them. Their text is an agent's, and must not pass for ours."""

import json
from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta
from typing import Any

from gatepass.approvals.requests import WAITING, Result
from gatepass.approvals.votes import Tally
from gatepass.resources.fields import format_duration
from gatepass.times import format_time

_LABEL_WIDTH = 13
_NARROWEST_VALUE = 8


def as_json(tally: Tally, outcome: str | None = None) -> dict[str, object]:
    request = tally.request
    shown = {
        "id": tally.id,
        "digest": tally.digest,
        "kind": request.kind,
        "requester": request.requester,
        "resource": request.resource,
        "summary": request.summary,
        "details": request.details,
        "filed_at": format_time(request.filed_at),
        "expires_at": format_time(request.expires_at),
        "approvals_needed": request.approvals_needed,
        "approved_by": list(tally.approvers),
        "outcome": outcome or WAITING,
    }
    if approval := tally.approval:
        shown["not_after"] = format_time(approval.not_after)
    if denial := tally.denial:
        shown |= {"denied_by": denial.decision.by, "comment": denial.decision.comment}
    return shown


def as_text(shown: Mapping[str, Any], now: datetime, columns: int) -> str:
    """`shown` is from `as_json`, here or at the authority."""
    fields = {name: escaped(shown[name]) for name in ("kind", "requester", "resource", "summary")}
    fields["details"] = json.dumps(shown["details"]) if shown["details"] else ""
    if shown["approvals_needed"] > 1:
        names = "".join(f", {escaped(name)}" for name in shown["approved_by"])
        fields["has"] = progress(shown) + names
    left = time_left(datetime.fromisoformat(shown["expires_at"]), now)
    lines = [f"{shown['id']}  expires in {left}"]
    for label, value in fields.items():
        lines += _folded(label, value, columns)
    return "\n".join(lines)


def standing(shown: Mapping[str, Any]) -> str:
    """One line for whoever asked for access."""
    it = f"request {shown['id']} for {escaped(shown['resource'])}"
    if shown["outcome"] == WAITING:
        return f"{it} waits until {shown['expires_at']}; it has {progress(shown)}"
    if shown["outcome"] == Result.APPROVED:
        approvers = escaped(", ".join(shown["approved_by"]))
        return f"{it} was approved by {approvers}; access lasts until {shown['not_after']}"
    if shown["outcome"] == Result.DENIED:
        comment = f": {escaped(shown['comment'])}" if shown["comment"] else ""
        return f"{it} was denied by {escaped(shown['denied_by'])}{comment}"
    return f"{it} expired with {progress(shown)}"


def progress(shown: Mapping[str, Any]) -> str:
    return f"{len(shown['approved_by'])} of {shown['approvals_needed']} approvals"


def time_left(until: datetime, now: datetime) -> str:
    return format_duration(timedelta(seconds=max(1, int((until - now).total_seconds()))))


def escaped(text: str) -> str:
    """Printable ASCII that reads only one way: look-alike letters show, and `\\` is doubled."""
    return text.encode("unicode_escape").decode()


def _folded(label: str, value: str, columns: int) -> Iterator[str]:
    """Left to the terminal, a long value could put words of its own at the start of a line."""
    width = max(_NARROWEST_VALUE, columns - _LABEL_WIDTH)
    for start in range(0, len(value), width):
        yield f"  {'' if start else label}".ljust(_LABEL_WIDTH) + value[start : start + width]
