"""What `helm test` checks. A Service leads only to ready pods, so a handshake says a lot."""

import asyncio
import ssl
import time
from collections.abc import Sequence

from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.logs import get_logger
from gatepass.registry.database import describe

_HANDSHAKE_SECONDS = 5.0
_RETRY_SECONDS = 0.5

log = get_logger()


async def check_servers(servers: Sequence[Destination], ca_pem: bytes, wait: float) -> None:
    """Fail unless each answers, within `wait` seconds, with a certificate from our CA."""
    tls, deadline = ssl.create_default_context(cadata=ca_pem.decode()), time.monotonic() + wait
    tls.set_alpn_protocols(["h2", "http/1.1"])
    for server in servers:
        while why := await _why_no_handshake(server, tls):
            if time.monotonic() > deadline:
                raise GatepassError(f"{server}: {why}")
            await asyncio.sleep(_RETRY_SECONDS)
        log.info("it answers with a certificate from the installation's CA", server=str(server))


async def _why_no_handshake(server: Destination, tls: ssl.SSLContext) -> str | None:
    try:
        async with asyncio.timeout(_HANDSHAKE_SECONDS):
            _, writer = await asyncio.open_connection(*server, ssl=tls)
    except OSError as error:
        return describe(error)
    writer.transport.abort()
    return None
