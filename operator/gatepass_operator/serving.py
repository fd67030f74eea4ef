"""HTTPS for the authority and the webhooks, with a certificate that renews itself."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager

from aiohttp import web

from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.logs import get_logger
from gatepass.pki.ca import Credential
from gatepass.pki.trust import Trust
from gatepass.service import background, wait_for_event
from gatepass.times import utc_now
from gatepass.tunnel.sockets import listening_socket
from gatepass.tunnel.tls import load_identity

_MAX_BODY_BYTES = 8 << 20  # an admission review holds an object twice
_FIRST_CERTIFICATE_SECONDS = 120
_RETRY_SECONDS = 1.0

log = get_logger()


@asynccontextmanager
async def serve_https(
    routes: Iterable[web.RouteDef],
    address: Destination,
    issue: Callable[[], Awaitable[Credential]],
    *,
    trust: Trust | None = None,
    knows_clients: bool = False,
) -> AsyncIterator[Destination]:
    """The certificate is renewed at half life, and whenever `trust` changes.

    With `knows_clients`, a client may show a certificate, which must then be from `trust`.
    """
    trusted = Trust(()) if trust is None else trust
    clients = trusted if knows_clients else None
    # A context cannot forget a CA, so each handshake moves to the latest one.
    context = latest = _server_context(clients)
    context.sni_callback = lambda connection, _name, _context: setattr(
        connection, "context", latest
    )

    async def certify() -> tuple[Credential, asyncio.Event]:
        nonlocal latest
        while True:
            changed = trusted.next_change()
            try:
                credential = await issue()
            except GatepassError as error:
                log.warning("cannot get a certificate; retrying", error=str(error))
                await asyncio.sleep(_RETRY_SECONDS)
            else:
                latest = _server_context(clients)
                load_identity(latest, credential.to_pem(), credential.to_pem())
                return credential, changed

    async def renew_forever(credential: Credential, changed: asyncio.Event) -> None:
        while True:
            await wait_for_event(changed, (credential.renew_at - utc_now()).total_seconds())
            credential, changed = await certify()

    try:
        async with asyncio.timeout(_FIRST_CERTIFICATE_SECONDS):
            first = await certify()
    except TimeoutError:
        raise GatepassError("gave up waiting for a certificate") from None
    application = web.Application(client_max_size=_MAX_BODY_BYTES)
    application.add_routes(routes)
    runner = web.AppRunner(
        application, access_log=None, shutdown_timeout=1, handler_cancellation=True
    )
    await runner.setup()
    try:
        listener = await listening_socket(*address)
        await web.SockSite(runner, listener, ssl_context=context).start()
        async with background(renew_forever(*first)):
            yield Destination(*listener.getsockname()[:2])
    finally:
        await runner.cleanup()


def _server_context(clients: Trust | None) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    # A resumed session would skip the check of its client's issuer.
    context.options |= ssl.OP_NO_TICKET
    context.num_tickets = 0
    if clients is not None:
        context.load_verify_locations(cadata=clients.pem.decode())
        context.verify_mode = ssl.CERT_OPTIONAL
    return context
