"""What a chat channel is told. A requester's text can neither mention, link nor format there."""

import re
from datetime import datetime

from gatepass.approvals.showing import escaped, time_left
from gatepass.approvals.signed import ACCESS
from gatepass.approvals.votes import Tally
from gatepass.resources.fields import format_duration

_MAX_QUOTED_CHARACTERS = 300
# Slack's own three, the end of a code span, and an `@` that is not inside an address.
_MARKUP = re.compile(r"[&<>`]|(?<![A-Za-z0-9])@")
# Chat clients make links of these even in a code span.
_LINKING = re.compile(r":(?=//)|(?<=[A-Za-z0-9])\.(?=[A-Za-z]{2})")


def announcement(tally: Tally, now: datetime) -> dict[str, object]:
    """A statement or a tool's arguments stay out, as they stay out of the audit log."""
    request, needed = tally.request, tally.request.approvals_needed
    who, resource = quoted(request.requester), quoted(request.resource)
    if request.kind == ACCESS and request.duration:
        lines = [
            f"{who} asks for access to {resource} for {format_duration(request.duration)}.",
            f"Reason: {quoted(request.summary)}",
        ]
    else:
        lines = [f"{who} waits on {resource} with a request of the kind {quoted(request.kind)}."]
    lines += [
        f"It needs {needed} approval{'s' * (needed > 1)} within "
        f"{time_left(request.expires_at, now)}.",
        f"Read it with `gatepass requests`, then `gatepass approve {tally.id}` or "
        f"`gatepass deny {tally.id}`.",
    ]
    return {"text": "\n".join(lines), "unfurl_links": False, "unfurl_media": False}


def quoted(text: str) -> str:
    shown = escaped(text[:_MAX_QUOTED_CHARACTERS])
    shown = _MARKUP.sub(lambda found: f"\\x{ord(found[0]):02x}", shown)
    shown = _LINKING.sub(r"[\g<0>]", shown)
    return f"`{shown or ' '}`{' (shortened)' * (len(text) > _MAX_QUOTED_CHARACTERS)}"
