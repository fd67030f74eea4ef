"""One tunnel to a `mysql` Backend, from its opening to its end."""

import asyncio

from gatepass.logs import get_logger
from gatepass.permissions.mandates import audit_fields
from gatepass.resources.db_service import LogLevel
from gatepass.sql.verdicts import SqlReason
from gatepass.sql.vocabulary import Decision
from gatepass.tunnel.errors import ShutdownError
from gatepass.tunnel.idleness import IdleWatch
from gatepass_dataplane.gateway.inspection import BackendTerms, Passage
from gatepass_dataplane.ledger import Ledger
from gatepass_dataplane.leg import Leg, dial_leg
from gatepass_dataplane.mysql import packets
from gatepass_dataplane.mysql.channel import Channel
from gatepass_dataplane.mysql.handshake import unreachable
from gatepass_dataplane.mysql.journal import Journal
from gatepass_dataplane.mysql.login import Opening, ServerRefusedError, settings_of
from gatepass_dataplane.mysql.redaction import check_collation
from gatepass_dataplane.mysql.session import Session
from gatepass_dataplane.postgres.budget import Budget, Share
from gatepass_dataplane.postgres.refusals import FatalError, RefusedError

LOGIN_SECONDS = 30.0
_HANDSHAKE_FAILED = "db_handshake_fail"

log = get_logger()


class Connection:
    def __init__(
        self, passage: Passage, terms: BackendTerms, ledger: Ledger, budget: Budget
    ) -> None:
        self.reason = "completed"
        self._passage = passage
        fields: dict[str, object] = {
            "source_identity": passage.identity,
            "tunnel": passage.record,
            "backend": terms.name,
            "protocol": "mysql",
            **passage.served_by,
        }
        if passage.row.mandate.text:
            fields |= audit_fields(passage.row)
        self._journal = Journal(ledger, fields)
        self._share = Share(budget, passage.row.mandate.root_actor or passage.identity)
        self._client = Channel(Leg())
        self._server: Leg | None = None
        self._session: Session | None = None
        self._task: asyncio.Task[None] | None = None
        self._idle: IdleWatch | None = None
        self._is_closed = False
        self.use(terms)
        passage.stream.set_protocol(self._client.leg)

    @property
    def bytes_up(self) -> int:
        return self._client.leg.received

    @property
    def bytes_down(self) -> int:
        return self._client.leg.sent

    def start(self) -> None:
        if not self._is_closed:
            self._client.leg.on_end = self._on_client_end
            self._task = asyncio.create_task(self._run())
            self._idle = IdleWatch(self, self._passage.idle_timeout)

    def cut(self, reason: str) -> None:
        if self._is_closed:
            return
        if self._session is None or self._passage.stream.get_write_buffer_size():
            self._client.leg.abort()  # What the client has not taken yet is dropped.
        else:
            refusal = FatalError(SqlReason.TUNNEL_CUT, f"the connection is closed: {reason}")
            refusal.recorded(self._passage.record)
            self._say_last(refusal)
        self._close(reason)

    def use(self, terms: BackendTerms) -> None:
        """What was settled at the login is part of the Backend's route, whose change cuts it."""
        self._terms = terms
        self._journal.is_strict = terms.settings.strict_audit
        self._journal.level = settings_of(terms).log_statements

    async def _run(self) -> None:
        try:
            await (await self._open()).serve()
            self._close()
        except ServerRefusedError as refused:
            number, sqlstate = refused.failure
            why = {"reason": SqlReason.LOGIN_FAILED, "error_code": sqlstate, "error_number": number}
            self._journal.note(_HANDSHAKE_FAILED, why)
            self._client.send(refused.payload)
            self._close(SqlReason.LOGIN_FAILED)
        except OSError:
            if self._client.leg.has_ended:
                self._close("client_reset" if self._client.leg.error else "completed")
            else:
                self._fail(unreachable("it closed the connection"))
        except Exception as error:
            self._fail(error)

    async def _open(self) -> Session:
        server = self._server = await self._dial()
        try:
            async with asyncio.timeout(LOGIN_SECONDS):
                success = await self._log_in(Opening(self._client, Channel(server), self._terms))
        except TimeoutError:
            raise FatalError(SqlReason.HANDSHAKE_TIMEOUT, "the login took too long") from None
        status = packets.read_success(success).status
        self._client.send(success)
        session = self._session = Session(self._client, server, status, self._journal, self._share)
        self._client.leg.feeder, server.on_end = server, self._on_server_end
        server.deliver_to(session.replies.feed, self._fail)
        if server.has_ended:
            server.on_end()
        return session

    async def _dial(self) -> Leg:
        try:
            return await dial_leg(self._passage.dial)
        except OSError as error:
            why = "timed out" if isinstance(error, TimeoutError) else error.strerror
            raise unreachable(why or "no address answered") from None

    async def _log_in(self, opening: Opening) -> bytes:
        journal = self._journal
        greeting, login = await opening.greet()
        # With credentials, whom the client named counts for nothing.
        journal.fields["db_user"] = self._terms.credentials.get(
            "username", packets.as_text(login.user)
        )
        if journal.level is LogLevel.PARAMETERS_REDACTED:
            check_collation(login.collation)
        success = await opening.log_in(greeting, login)
        database = packets.as_text(login.database) or None
        await journal.connected(
            {"decision": Decision.ALLOW, "database": database, "thread": greeting.connection_id}
        )
        return success

    def _on_client_end(self) -> None:
        """After a clean end, the commands that have arrived are still answered."""
        client = self._client.leg
        if isinstance(client.error, ShutdownError):
            self.cut("shutdown")
        elif client.error or client.transport is None:
            client.abort()
            self._close("client_reset" if client.error else "completed")

    def _on_server_end(self) -> None:
        assert self._server is not None
        assert self._session is not None
        if self._server.error is None and self._session.replies.is_between_messages:
            self._close()
        else:
            self._client.leg.break_off()
            self._close("upstream_reset")

    def _fail(self, error: Exception) -> None:
        if self._is_closed:
            return
        if not isinstance(error, RefusedError):
            log.error("a MySQL connection failed", exc_info=error, record=self._passage.record)
            self._client.leg.abort()
            self._close("internal_error")
            return
        if self._session is None:
            why = {"reason": error.reason, "explanation": str(error)}
            error.recorded(self._journal.note(_HANDSHAKE_FAILED, why))
        else:
            self._journal.refused(error, {})
        self._say_last(error)
        self._close(error.reason)

    def _say_last(self, refusal: RefusedError) -> None:
        client = self._client
        if self._session is not None:
            replies = self._session.replies
            if not replies.is_between_messages:
                client.leg.break_off()
                return
            # A client that is idle reads it as the answer to its next command.
            client.sequence = replies.sequence or client.sequence or 1
        client.send(packets.error_for(refusal, is_greeting=not client.leg.sent))

    def _close(self, reason: str = "completed") -> None:
        if self._is_closed:
            return
        self._is_closed, self.reason = True, reason
        for pending in (self._task, self._idle):
            if pending is not None:
                pending.cancel()
        if self._session is not None:
            self._session.close()
        self._share.close()
        self._client.leg.close()
        if self._server is not None:
            self._server.close()
        asyncio.get_running_loop().call_soon(self._passage.on_closed, self)
