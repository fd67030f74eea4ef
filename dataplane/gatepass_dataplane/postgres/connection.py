"""One tunnel to a DBService, from its opening to its end."""

import asyncio
from dataclasses import dataclass

from gatepass.approvals.asking import Approvals
from gatepass.logs import get_logger
from gatepass.permissions.mandates import audit_fields
from gatepass.resources.db_service import MatchKind
from gatepass.sql.policy import Policy
from gatepass.sql.verdicts import SqlReason
from gatepass.sql.vocabulary import Decision
from gatepass.tunnel.errors import ShutdownError
from gatepass.tunnel.idleness import IdleWatch
from gatepass_dataplane.gateway.inspection import DatabaseTerms, Passage
from gatepass_dataplane.ledger import Ledger
from gatepass_dataplane.leg import Leg, Receiver
from gatepass_dataplane.postgres import login, messages, upstream
from gatepass_dataplane.postgres.admission import Admission
from gatepass_dataplane.postgres.analyst import Analyst
from gatepass_dataplane.postgres.approving import Asker
from gatepass_dataplane.postgres.budget import Budget, Share
from gatepass_dataplane.postgres.cancels import Cancels
from gatepass_dataplane.postgres.journal import STATEMENT, Journal
from gatepass_dataplane.postgres.judge import no_longer_read_only
from gatepass_dataplane.postgres.messages import Backend
from gatepass_dataplane.postgres.opening import CancelRequest, LoggedIn, Opening, Unread
from gatepass_dataplane.postgres.pipeline import Pipeline
from gatepass_dataplane.postgres.policies import Policies
from gatepass_dataplane.postgres.refusals import EndedError, FatalError, RefusedError
from gatepass_dataplane.postgres.session import Session

log = get_logger()


@dataclass(frozen=True)
class Shared:
    """What all connections of a gateway have in common."""

    ledger: Ledger
    approvals: Approvals
    cancels: Cancels
    analyst: Analyst
    budget: Budget
    policies: Policies


class Connection:
    def __init__(self, passage: Passage, terms: DatabaseTerms, shared: Shared) -> None:
        self.reason = "completed"
        self._passage, self._terms, self._shared = passage, terms, shared
        fields: dict[str, object] = {
            "source_identity": passage.identity,
            "tunnel": passage.record,
            "db_service": terms.name,
            **passage.served_by,
        }
        if passage.row.mandate.text:
            fields |= audit_fields(passage.row)
        # A sub-agent's new name escapes neither its holder's rules nor its share of memory.
        judged = passage.row.mandate.root_actor or passage.identity
        self._journal = journal = Journal(shared.ledger, fields, is_strict=terms.strict_audit)
        self._asker = Asker(shared.approvals, journal)
        policy = shared.policies.of(terms)
        self._admission = Admission(judged, policy, journal, self._asker)
        self._client = client = Leg()
        self._opening = Opening(client, passage, terms, self._admission, journal, shared.analyst)
        self._share = Share(shared.budget, judged)
        self._task: asyncio.Task[None] | None = None
        self._idle: IdleWatch | None = None
        self._pipeline: Pipeline | None = None
        self._session: Session | None = None
        self._server_key: bytes | None = None
        self._key_handle: str | None = None
        self._is_unread = self._is_closed = False
        passage.stream.set_protocol(client)

    @property
    def bytes_up(self) -> int:
        return self._client.received

    @property
    def bytes_down(self) -> int:
        return self._client.sent

    def start(self) -> None:
        if not self._is_closed:
            self._client.on_end = self._on_client_end
            self._task = asyncio.create_task(self._open())
            self._idle = IdleWatch(self, self._passage.idle_timeout)

    def cut(self, reason: str) -> None:
        text = f"Gatepass closed the connection: {reason}"
        self._break(reason, FatalError(SqlReason.TUNNEL_CUT, text))

    def use(self, terms: DatabaseTerms) -> None:
        if self._is_closed:
            return
        old, new = self._terms.spec, terms.spec
        self._terms, self._journal.is_strict = terms, terms.strict_audit
        policy = self._admission.policy = self._shared.policies.of(terms)
        objection = self._admission.objection()
        # These were settled as the connection opened.
        if (
            (old.dialect, old.tls_mode, old.credentials_ref, old.preset)
            != (new.dialect, new.tls_mode, new.credentials_ref, new.preset)
            or old.upstream != new.upstream
            or (old.allow_gss_encryption > new.allow_gss_encryption and self._session is None)
        ):
            text = "the DBService has changed in a way that needs a new connection"
            objection = FatalError(SqlReason.POLICY_CHANGED, text)
        if objection:
            self._break(SqlReason.POLICY_CHANGED, objection)
        elif self._session is not None:
            self._session.judge.use(policy)

    async def cancel_query(self) -> None:
        verdict = self._admission.policy.admit(MatchKind.CANCEL, self._admission.client)
        effect = {"group": "session", "subtype": "cancel_request", "objects": []}
        outcome = {"decision": verdict.decision, "rule": verdict.rule, "reason": verdict.reason}
        self._journal.note(STATEMENT, verb="CANCEL", effects=[effect], **outcome)
        if verdict.decision is not Decision.DENY and not self._asker.interrupt():
            if self._session is not None:
                self._session.cancel()
            await self._forward_cancel()

    async def _forward_cancel(self) -> None:
        if self._server_key is not None:
            try:
                await upstream.cancel(self._passage, self._terms.spec, self._server_key)
            except FatalError as error:
                self._journal.note("db_cancel_forward_failed", explanation=str(error))

    async def _open(self) -> None:
        try:
            match await self._opening.run():
                case CancelRequest(key):
                    await self._shared.cancels.receive(self._journal, key)
                    self._close()
                case Unread():
                    self._carry_unread()
                case LoggedIn() as logged_in:
                    self._welcome(logged_in)
        except login.ServerRefusedError as refused:
            self._note_failed_handshake(SqlReason.LOGIN_FAILED, refused.sqlstate)
            self._client.write(refused.message)
            self._close(SqlReason.LOGIN_FAILED)
        except RefusedError as refusal:
            self._refuse_handshake(refusal)
        except OSError:
            # A client that has no password yet leaves here, and comes back with one.
            if self._client.has_ended:
                self._close("client_reset" if self._client.error else "completed")
            else:
                self._refuse_handshake(upstream.unreachable("it closed the connection"))
        except Exception as error:
            self._fail(error)

    def _refuse_handshake(self, refusal: RefusedError) -> None:
        if not refusal.is_recorded:
            details = refusal.reason, refusal.sqlstate, str(refusal)
            refusal.recorded(self._note_failed_handshake(*details))
        self._client.write(refusal.as_message("FATAL"))
        self._close(refusal.reason)

    def _note_failed_handshake(self, reason: SqlReason, code: str, why: str = "") -> str | None:
        return self._journal.note(
            "db_handshake_fail", reason=reason, error_code=code, explanation=why or None
        )

    def _welcome(self, logged_in: LoggedIn) -> None:
        client, server, greeting = self._client, self._server, logged_in.greeting
        policy = self._admission.policy
        if policy.is_read_only and greeting.settings["default_transaction_read_only"] == "off":
            raise no_longer_read_only()
        size = logged_in.startup.secret_bytes
        key, self._key_handle = self._shared.cancels.issue(self._journal, size, self)
        self._server_key = greeting.key
        last = messages.message(Backend.KEY_DATA, key), messages.ready(messages.IDLE)
        client.write(b"".join((messages.authentication(login.OK), *greeting.said, *last)))
        if logged_in.startup.is_replication:
            self._carry_unread()
        else:
            self._inspect(Pipeline(client, server, greeting.settings), policy)

    def _inspect(self, pipeline: Pipeline, policy: Policy) -> None:
        self._pipeline = pipeline
        self._journal.status, self._asker.tell = lambda: pipeline.status, pipeline.tell
        self._session = session = Session(
            self._client,
            pipeline,
            policy,
            analyst=self._shared.analyst,
            journal=self._journal,
            asker=self._asker,
            share=self._share,
            on_failure=self._fail,
        )
        self._join(session.inbox.feed, pipeline.feed)

    def _carry_unread(self) -> None:
        self._is_unread = True
        self._join(self._server.write, self._client.write)

    def _join(self, upwards: Receiver, downwards: Receiver) -> None:
        client, server = self._client, self._server
        client.feeder, server.feeder = server, client
        server.on_end = self._on_server_end
        server.deliver_to(downwards, self._fail)
        client.deliver_to(upwards, self._fail)
        for leg in (server, client):
            if leg.has_ended:
                leg.on_end()

    @property
    def _server(self) -> Leg:
        assert self._opening.server is not None
        return self._opening.server

    def _on_client_end(self) -> None:
        client = self._client
        self._asker.client_left()
        if isinstance(client.error, ShutdownError):
            self.cut("shutdown")
        elif client.error or client.transport is None:
            self._break("client_reset" if client.error else "completed")
        elif self._session is not None:
            self._session.inbox.when_empty(self._server.write_eof)
        elif self._is_unread:
            self._server.write_eof()

    def _on_server_end(self) -> None:
        is_whole = self._pipeline is None or self._pipeline.is_between_messages
        if self._server.error is None and is_whole:
            self._close()
        else:
            self._client.break_off()
            self._close("upstream_reset")

    def _fail(self, error: Exception) -> None:
        if isinstance(error, EndedError):
            error = error.refusal
        if not isinstance(error, RefusedError):
            log.error("a database connection failed", exc_info=error, record=self._passage.record)
            self._break("internal_error")
            return
        if not error.is_recorded:
            self._journal.refused(error)
        self._say_last(error)
        self._stop_query()
        self._close(error.reason)

    def _break(self, reason: str, refusal: RefusedError | None = None) -> None:
        """End it now. What the client has not taken yet is dropped, and its query stops."""
        if self._is_closed:
            return
        stream = self._passage.stream
        if refusal and self._session and not stream.get_write_buffer_size():
            self._say_last(refusal)
        else:
            self._client.abort()
        if refusal:
            self._stop_query()
        self._close(reason)

    def _say_last(self, refusal: RefusedError) -> None:
        if self._pipeline is not None and self._pipeline.is_between_messages:
            self._client.write(refusal.as_message("FATAL"))
        else:
            self._client.break_off()

    def _stop_query(self) -> None:
        """The server notices a closed connection only when it next writes."""
        if self._is_unread or (self._pipeline is not None and self._pipeline.is_running):
            self._shared.cancels.in_background(self._forward_cancel())

    def _close(self, reason: str = "completed") -> None:
        if self._is_closed:
            return
        self._is_closed = self._journal.is_closed = True
        self.reason = reason
        for pending in (self._task, self._idle):
            if pending is not None and pending is not asyncio.current_task():
                pending.cancel()
        if self._session is not None:
            self._session.close()
        self._share.close()
        if self._key_handle is not None:
            self._shared.cancels.retire(self._key_handle, self._journal)
        self._client.close()
        if (server := self._opening.server) is not None:
            server.close()
        asyncio.get_running_loop().call_soon(self._passage.on_closed, self)
