"""The headers that a caller may not set, and those that the gateway sets in their place."""

import re
from collections.abc import Mapping

IDENTITY_PREFIXES = (b"x-auth-", b"x-aether-", b"x-workspace-id")
"""Backends trust these, so only the gateway writes them."""

HOP_BY_HOP = frozenset(
    b"connection keep-alive proxy-authenticate proxy-authorization proxy-connection te trailer "
    b"transfer-encoding upgrade http2-settings expect".split()
)

_SEPARATORS = re.compile(rb"[^a-z0-9]")


def folded(name: bytes) -> bytes:
    """One spelling for all the names that CGI and its heirs cannot tell apart."""
    return _SEPARATORS.sub(b"-", name.lower())


def identity_headers(
    actor: str, subject: str | None, subject_type: str, more: Mapping[str, str | None]
) -> list[tuple[bytes, bytes]]:
    """Who calls, and for whom, under Aether's names. Every value must be escaped already.

    Those without a value are left out. Nothing here grants a level in a workspace.
    """
    values = {
        "x-auth-user-id": subject or actor,
        "x-auth-principal-type": subject_type if subject else "Agent",
        "x-auth-actor-id": actor,
        "x-auth-actor-type": "Agent",
        "x-auth-authority-mode": "on_behalf_of" if subject else "direct",
        "x-auth-workspace-access": "0",
        "x-auth-subject-id": subject,
        "x-auth-subject-type": subject and subject_type,
        "x-aether-caller-topic": actor,
        "x-aether-caller-subject": subject,
        **more,
    }
    return [(name.encode(), value.encode()) for name, value in values.items() if value]
