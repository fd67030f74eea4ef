"""The course of a new connection: what kind it is, whether it may begin, and its login."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from gatepass.resources.db_service import MatchKind, TlsMode
from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane.contexts import TLS_RECORD
from gatepass_dataplane.gateway.inspection import DatabaseTerms, Passage
from gatepass_dataplane.leg import Leg
from gatepass_dataplane.postgres import handshake, login, startup, upstream
from gatepass_dataplane.postgres.admission import Admission
from gatepass_dataplane.postgres.analyst import Analyst
from gatepass_dataplane.postgres.handshake import Greeting
from gatepass_dataplane.postgres.journal import Journal
from gatepass_dataplane.postgres.refusals import FatalError, violation
from gatepass_dataplane.postgres.startup import CANCEL_CODE, GSS_CODE, TLS_CODE, Startup

HANDSHAKE_SECONDS = 60.0


@dataclass(frozen=True)
class LoggedIn:
    startup: Startup
    greeting: Greeting


@dataclass(frozen=True)
class Unread:
    """From here on the bytes are only passed along."""


@dataclass(frozen=True)
class CancelRequest:
    key: bytes


class Opening:
    def __init__(
        self,
        client: Leg,
        passage: Passage,
        terms: DatabaseTerms,
        admission: Admission,
        journal: Journal,
        analyst: Analyst,
    ) -> None:
        self.server: Leg | None = None
        """Its caller's to close, however `run` ends."""
        self._client, self._passage, self._terms = client, passage, terms
        self._admission, self._journal, self._analyst = admission, journal, analyst

    async def run(self) -> LoggedIn | Unread | CancelRequest:
        if self._terms.spec.tls_mode is TlsMode.PASSTHROUGH:
            return await self._pass_through()
        client, certificate = self._client, self._terms.certificate_pem
        assert certificate is not None
        unasked = {TLS_CODE, GSS_CODE}
        async with _deadline():
            if await client.peek(1) == TLS_RECORD:
                await handshake.accept_tls(client, certificate, is_direct=True)
        while True:
            async with _deadline():
                code, body = await handshake.read_packet(client)
                if code in (TLS_CODE, GSS_CODE) and (client.tls or code not in unasked or body):
                    raise violation("unexpected request for encryption")
                unasked.discard(code)
                if code == TLS_CODE:
                    await handshake.accept_tls(client, certificate, is_direct=False)
                    continue
            if code == CANCEL_CODE:
                return CancelRequest(body)
            if code != GSS_CODE:
                return await self._log_in(startup.read_startup(code, body))
            if await self._agree_to_gss():
                return Unread()

    async def _pass_through(self) -> Unread:
        client, kind, first = self._client, MatchKind.CONNECT, b""
        for may_be_gss in (True, False):
            async with _deadline():
                if await client.peek(1) == TLS_RECORD:
                    break
                code, body = await handshake.read_packet(client)
            if code != GSS_CODE:
                first = startup.packet(code, body)
                if code == CANCEL_CODE:
                    kind = MatchKind.CANCEL
                elif code != TLS_CODE and startup.read_startup(code, body).is_replication:
                    kind = MatchKind.REPLICATION
                break
            if not may_be_gss:
                raise violation("unexpected request for encryption")
            if await self._agree_to_gss():
                return Unread()
        await self._admission.admit(kind)
        self.server = await upstream.dial(self._passage)
        self.server.write(first)
        return Unread()

    async def _agree_to_gss(self) -> bool:
        """If not, the client has been told so, and goes on without it."""
        admission = self._admission
        if self._terms.spec.allow_gss_encryption and admission.would_admit(MatchKind.CONNECT):
            await admission.admit(MatchKind.CONNECT)
            self.server = server = await upstream.dial(self._passage)
            server.write(startup.packet(GSS_CODE))
            async with _deadline():
                if await server.peek(1) == b"G":
                    await self._warn("gss_encryption")
                    return True
            server.close()
            self.server = None
        self._client.write(b"N")
        return False

    async def _log_in(self, request: Startup) -> LoggedIn:
        admission, terms = self._admission, self._terms
        if negotiation := request.negotiation():
            self._client.write(negotiation)
        admission.introduce(request)
        if terms.login:
            self._journal.fields["db_login"] = terms.login[0]
        await admission.admit(
            MatchKind.REPLICATION if request.is_replication else MatchKind.CONNECT
        )
        if request.is_replication:
            await self._warn("replication")
        async with admission.settings_of(request, self._analyst):
            return LoggedIn(request, await self._reach_server(request))

    async def _reach_server(self, request: Startup) -> Greeting:
        admission, terms = self._admission, self._terms
        self.server = server = await upstream.dial(self._passage)
        user = terms.login[0].encode() if terms.login else None
        async with _deadline():
            await upstream.secure(server, terms.spec)
            server.write(request.for_upstream(user, read_only=admission.policy.is_read_only))
            if terms.login and user:
                await login.log_in(server, user, terms.login[1].encode())
            else:
                await login.relay_login(self._client, server, request.user)
            return await handshake.read_greeting(server)

    async def _warn(self, reason: str) -> None:
        self._journal.note("degraded_visibility_warning", degraded_reason=reason)
        await self._journal.durable()


@asynccontextmanager
async def _deadline() -> AsyncIterator[None]:
    """Each step has its own, since an approval between them may take longer."""
    try:
        async with asyncio.timeout(HANDSHAKE_SECONDS):
            yield
    except TimeoutError:
        raise FatalError(SqlReason.HANDSHAKE_TIMEOUT, "the handshake took too long") from None
