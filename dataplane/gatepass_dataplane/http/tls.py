"""The TLS contexts of HTTP. Both are cached."""

import ssl

from gatepass_dataplane import contexts


def server_context(certificate_pem: bytes) -> ssl.SSLContext:
    """The PEM has both the chain and the key."""
    return contexts.accepting(certificate_pem, "h2", "http/1.1")


def upstream_context(authorities: str | None) -> ssl.SSLContext:
    """It trusts `authorities` alone, or without them the system's roots."""
    return contexts.verifying(authorities, "http/1.1")
