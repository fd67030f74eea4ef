"""TLS contexts for the two sides of an inspected connection. `protocols` are for ALPN."""

import ssl
from functools import lru_cache

from gatepass.tunnel.tls import load_identity

TLS_RECORD = b"\x16"


@lru_cache(maxsize=1024)
def accepting(certificate_pem: bytes, *protocols: str) -> ssl.SSLContext:
    """The PEM has both the chain and the key."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION | ssl.OP_NO_TICKET
    context.num_tickets = 0
    context.set_alpn_protocols(protocols)
    load_identity(context, certificate_pem, certificate_pem)
    return context


@lru_cache(maxsize=256)
def verifying(authorities: str | None, *protocols: str) -> ssl.SSLContext:
    """It trusts `authorities` alone, or without them the system's roots."""
    context = ssl.create_default_context(cadata=authorities)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    # Whatever the resource names is trusted, and need not be a root.
    context.verify_flags = ssl.VERIFY_X509_PARTIAL_CHAIN
    context.set_alpn_protocols(protocols)
    return context
