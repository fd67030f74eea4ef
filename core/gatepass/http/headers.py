"""The header names that a caller may not set."""

import re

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
