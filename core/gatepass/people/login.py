"""Trading an issuer's word for a session, and ending one."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from http import HTTPStatus
from urllib.parse import urlencode

from pydantic import ValidationError

from gatepass import keys
from gatepass.destinations import Destination
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.joining.calls import AuthorityRefusedError, Call
from gatepass.joining.reach import through_gateway
from gatepass.people.home import Home
from gatepass.people.networks import dialer_for
from gatepass.people.oidc import LoginRequest, LoginTerms, fault, nonce_for, printable
from gatepass.people.sessions import SESSION_FILE, NotLoggedInError, Session
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import signing_request
from gatepass.tunnel.tls import authority_context

PATIENCE_SECONDS = 600
_TRADE_SECONDS = 30.0  # The authority may have to fetch the issuer's keys first.

ObtainToken = Callable[[LoginTerms, str], Awaitable[str]]
"""From the terms and a nonce to an ID token."""


async def log_in(
    gateway: Destination, ca_pem: bytes, obtain: ObtainToken, gateway_name: str = ""
) -> Session:
    """The token goes only to an authority that `ca_pem` verifies, and is not kept."""
    reach, context = through_gateway([gateway], dialer_for(gateway)), authority_context(ca_pem)
    target, key = f"/v1/login?{urlencode({'gateway': gateway_name})}", keys.generate_key()
    try:
        terms = LoginTerms.model_validate_json(await reach.call(Call("GET", target), context))
        async with asyncio.timeout(PATIENCE_SECONDS):
            token = await obtain(terms, nonce_for(keys.spki_of(key)))
        body = LoginRequest(id_token=token, csr=signing_request(key).decode()).model_dump_json()
        pem = await reach.call(Call("POST", target, body.encode(), timeout=_TRADE_SECONDS), context)
    except ValidationError as error:
        raise GatepassError(f"the authority's answer is unusable: {fault(error)}") from None
    except AuthorityRefusedError as refusal:
        why = printable(refusal.body.decode(errors="replace"), 500)
        raise GatepassError(f"cannot log in: {why}") from None
    except TimeoutError:
        raise GatepassError(f"nobody logged in within {PATIENCE_SECONDS // 60} minutes") from None
    try:
        session = Session.of(gateway, ca_pem, Credential.from_pem(pem + keys.private_key_pem(key)))
    except InvalidValueError as error:
        raise GatepassError(f"the new session is unusable: {error}") from None
    with suppress(GatepassError):  # Each later command does it again.
        await session.refresh_trust()  # That is how a rotation knows to wait for this session.
    return session


async def log_out(gateway: Destination, home: Home) -> Session | None:
    """The session that it ended, if there was one. The key is deleted whatever happens."""
    try:
        session = Session.load(str(gateway), home)
    except NotLoggedInError:
        return None
    finally:
        home.delete(gateway, SESSION_FILE)
    await end(session)
    return session


async def end(session: Session) -> None:
    try:
        await session.call("POST", "/v1/logout")
    except GatepassError as error:
        if isinstance(error, AuthorityRefusedError) and error.status == HTTPStatus.FORBIDDEN:
            return  # It has been ended already.
        raise GatepassError(
            f"the session's key is deleted, but commands that are running still have it: {error}. "
            f"An administrator can end it with `gatepass auth revoke {session.person.fingerprint}`"
        ) from None
