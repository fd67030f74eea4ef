"""Reaching the server, with its certificate verified."""

import asyncio
import ssl
from contextlib import suppress

from gatepass.resources.db_service import DBServiceSpec, TlsMode
from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane import contexts
from gatepass_dataplane.gateway.inspection import Passage
from gatepass_dataplane.leg import Leg, dial_leg
from gatepass_dataplane.postgres import startup
from gatepass_dataplane.postgres.handshake import ALPN
from gatepass_dataplane.postgres.refusals import FatalError

_CANCEL_SECONDS = 5.0


async def dial(passage: Passage) -> Leg:
    try:
        return await dial_leg(passage.dial)
    except OSError as error:
        why = "timed out" if isinstance(error, TimeoutError) else error.strerror
        raise unreachable(why or "no address answered") from None


async def secure(leg: Leg, spec: DBServiceSpec) -> None:
    """Start TLS, if the mode has it. There is no falling back to plaintext."""
    if spec.tls_mode is not TlsMode.TERMINATE_REISSUE:
        return
    try:
        leg.write(startup.packet(startup.TLS_CODE))
        if await leg.read(1) != b"S":
            raise unreachable("it does not offer TLS")
        if leg.has_unread:
            raise unreachable("it sent unencrypted data after agreeing to TLS")
        await leg.start_tls(contexts.verifying(spec.upstream_ca, ALPN), spec.upstream.host)
    except ssl.SSLCertVerificationError as error:
        raise unreachable(f"its certificate is not trusted: {error.verify_message}") from None
    except ssl.SSLError as error:
        raise unreachable(f"TLS failed: {error.reason}") from None
    except OSError:
        raise unreachable("it closed the connection") from None


async def cancel(passage: Passage, spec: DBServiceSpec, key: bytes) -> None:
    """The server hangs up once it has signalled the query."""
    leg = await dial(passage)
    try:
        async with asyncio.timeout(_CANCEL_SECONDS):
            await secure(leg, spec)
            leg.write(startup.packet(startup.CANCEL_CODE, key))
            with suppress(ConnectionError, ssl.SSLError):
                await leg.read(1)
    except TimeoutError:
        raise unreachable("timed out") from None
    finally:
        leg.close()


def unreachable(why: str) -> FatalError:
    return FatalError(SqlReason.UPSTREAM_UNREACHABLE, f"Gatepass cannot reach the database: {why}")
