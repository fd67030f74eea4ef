"""Requests as an approver reads them. Their text is an agent's, and must not pass for ours."""

import json
from collections.abc import Iterator
from datetime import datetime, timedelta

from gatepass.approvals.deciding import Pending
from gatepass.resources.fields import format_duration
from gatepass.times import format_time

_LABEL_WIDTH = 13
_NARROWEST_VALUE = 8


def as_json(pending: Pending) -> dict[str, object]:
    request = pending.request
    return {
        "id": pending.id,
        "digest": pending.digest,
        "kind": request.kind,
        "requester": request.requester,
        "resource": request.resource,
        "summary": request.summary,
        "details": request.details,
        "filed_at": format_time(request.filed_at),
        "expires_at": format_time(request.expires_at),
    }


def as_text(pending: Pending, now: datetime, columns: int) -> str:
    request = pending.request
    left = timedelta(seconds=max(1, int((request.expires_at - now).total_seconds())))
    fields = {
        "kind": escaped(request.kind),
        "requester": escaped(request.requester),
        "resource": escaped(request.resource),
        "summary": escaped(request.summary),
        "details": json.dumps(request.details) if request.details else "",
    }
    lines = [f"{pending.id}  expires in {format_duration(left)}"]
    for label, value in fields.items():
        lines += _folded(label, value, columns)
    return "\n".join(lines)


def escaped(text: str) -> str:
    """Printable ASCII that reads only one way: look-alike letters show, and `\\` is doubled."""
    return text.encode("unicode_escape").decode()


def _folded(label: str, value: str, columns: int) -> Iterator[str]:
    """Left to the terminal, a long value could put words of its own at the start of a line."""
    width = max(_NARROWEST_VALUE, columns - _LABEL_WIDTH)
    for start in range(0, len(value), width):
        yield f"  {'' if start else label}".ljust(_LABEL_WIDTH) + value[start : start + width]
