"""What becomes of each message of a client that has logged in.

Each handler sends its message on at once if a remembered ruling says that is all there is to do.
Otherwise it returns the work of deciding, and the client's later messages wait for that.
"""

from collections.abc import Callable

from gatepass.resources.problems import shortened
from gatepass.sql.policy import Policy
from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane.leg import Leg
from gatepass_dataplane.postgres import clearance, messages
from gatepass_dataplane.postgres.analyst import Analyst
from gatepass_dataplane.postgres.approving import Approved, Asker
from gatepass_dataplane.postgres.budget import Share
from gatepass_dataplane.postgres.denials import Denials
from gatepass_dataplane.postgres.inbox import Handler, Inbox, Work
from gatepass_dataplane.postgres.journal import Journal, Parsing, Run
from gatepass_dataplane.postgres.judge import Judge, no_longer_read_only
from gatepass_dataplane.postgres.messages import HEADER_BYTES, INT32, Frontend
from gatepass_dataplane.postgres.names import Names, Portal, Prepared, SqlNames, read_name
from gatepass_dataplane.postgres.pipeline import HEAD_BYTES, Pipeline, SkippedError
from gatepass_dataplane.postgres.plans import Plans, objects_of
from gatepass_dataplane.postgres.preambles import end_of_preamble
from gatepass_dataplane.postgres.refusals import DENIED, FatalError, RefusedError, violation
from gatepass_dataplane.postgres.rulings import Ruling, Source
from gatepass_dataplane.postgres.startup import as_text

_QUERY, _PARSE, _BIND = Frontend.QUERY, Frontend.PARSE, Frontend.BIND
_DESCRIBE, _EXECUTE, _CALL = Frontend.DESCRIBE, Frontend.EXECUTE, Frontend.FUNCTION_CALL


class Session:
    def __init__(
        self,
        client: Leg,
        pipeline: Pipeline,
        policy: Policy,
        *,
        analyst: Analyst,
        journal: Journal,
        asker: Asker,
        share: Share,
        on_failure: Callable[[Exception], None],
    ) -> None:
        self.judge = judge = Judge(policy, analyst, pipeline, journal)
        self._pipeline, self._journal = pipeline, journal
        self._has_room = journal.ledger.audit.has_room
        self._statements = Names[Prepared]("prepared statements", pipeline, share)
        self._portals = Names[Portal]("portals and cursors", pipeline, share)
        self._sql_names = SqlNames(self._statements, self._portals)
        self._plans = Plans(judge)
        self._clearance = clearance.Clearance(
            judge, pipeline, self._sql_names, self._plans, asker, journal
        )
        self._denials = Denials(client, pipeline, judge, journal)
        ignored = Frontend.COPY_DATA, Frontend.COPY_DONE, Frontend.COPY_FAIL  # as by the server
        handlers: dict[int, Handler] = {
            _QUERY: self._query,
            _PARSE: self._parse,
            _BIND: self._bind,
            _DESCRIBE: self._describe,
            _EXECUTE: self._execute,
            _CALL: self._call,
            Frontend.CLOSE: self._close,
            Frontend.SYNC: self._sync,
            Frontend.FLUSH: lambda _: pipeline.pass_on(messages.FLUSH),
            Frontend.TERMINATE: self._terminate,
            **dict.fromkeys(ignored, lambda _: None),
        }
        self.inbox = Inbox(client, pipeline, share, handlers, self._denials.refuse, on_failure)
        pipeline.on_setting, pipeline.on_idle = self._on_setting, self._on_idle

    def close(self) -> None:
        self.inbox.close()
        self._pipeline.close()
        self._portals.clear()
        self.judge.forget()

    def cancel(self) -> None:
        """A message that is still being judged would otherwise run after its cancellation."""
        self._clearance.is_cancelled = not self._pipeline.is_running

    def _query(self, message: bytes) -> Work | None:
        if message.find(0, HEADER_BYTES) != len(message) - 1:
            raise violation("invalid string in message")
        raw, judge = message[HEADER_BYTES:-1], self.judge
        ruling = judge.recall(raw)
        if ruling is None or not self._is_routine(ruling):
            return self._attempt(_QUERY, self._query_slowly, raw)
        if ruling.rewritten is not None:
            message = messages.query(ruling.rewritten)
        self._pipeline.send(_QUERY, message, Run(self._journal, ruling.entries))
        if len(ruling.entries) > 1:
            self._pipeline.block()  # or each message in flight could owe thousands of records
        self._end_batch()
        return None

    async def _query_slowly(self, raw: bytes) -> None:
        pipeline, source = self._pipeline, await self.judge.read(raw)
        if split := await self._split(source):
            pipeline.hides_ready = True
            try:
                await self._send_query(await self.judge.read(raw[:split]))
                await pipeline.drain()
            finally:
                pipeline.hides_ready = False
            if pipeline.last_query_failed:
                pipeline.tell(messages.ready(pipeline.status))
                return
            # The spaces keep the positions in the server's errors true.
            source = await self.judge.read(b" " * split + raw[split:])
        await self._send_query(source)

    async def _split(self, source: Source) -> int:
        """Where a Query's first statements end, if they have to run before any lookup can."""
        if len(source.statements) < 2 or not self.judge.lacks_names(source):
            return 0
        await self._pipeline.drain()
        end = end_of_preamble(source.statements, self._pipeline.status)
        return end if self._pipeline.is_at_rest and source.text[:end].isascii() else 0

    async def _send_query(self, source: Source) -> None:
        approved: Approved = {}
        ruling = await self._clearance.to_run(source, approved)
        self.judge.keep(ruling)
        run = await self._clearance.begin(ruling, approved)
        self._send(_QUERY, messages.query(ruling.rewritten or source.raw), ruling, run)
        self._end_batch()

    def _parse(self, message: bytes) -> Work | None:
        name, start = read_name(message, HEADER_BYTES)
        end = read_name(message, start)[1] - 1
        raw = message[start:end]
        ruling = self.judge.recall(raw)
        if not (ruling and ruling.is_routine and ruling.rewritten is None and self._has_room()):
            return self._attempt(_PARSE, self._parse_slowly, name, raw, message[end + 1 :])
        try:
            self._prepare(name, raw, ruling, message)
        except RefusedError:
            return self._attempt(_PARSE, self._parse_slowly, name, raw, message[end + 1 :])
        return None

    async def _parse_slowly(self, name: bytes, raw: bytes, types: bytes) -> None:
        await self._statements.settle_if_crowded()
        source = await self.judge.read(raw)
        ruling = await self._clearance.to_prepare(source)
        self.judge.keep(ruling)
        await self._journal.room()
        self._plans.stay_in_doubt |= any(each.executes for each in source.statements)
        self._prepare(name, raw, ruling, messages.parse(name, ruling.rewritten or raw, types))

    def _prepare(self, name: bytes, raw: bytes, ruling: Ruling, message: bytes) -> None:
        weight = ruling.weight if name or len(raw) > HEAD_BYTES else 0
        if weight:
            self._statements.admit(name, weight)
        judged, parsing = ruling.judgement.statements, Parsing(self._journal, ruling.entries)
        prepared = Prepared(raw, ruling.source, ruling.rewritten, ruling, judged, weight)
        self._pipeline.send(_PARSE, message, self._statements.change(name, prepared, parsing))

    def _bind(self, message: bytes) -> Work | None:
        name, at = read_name(message, HEADER_BYTES)
        statement = read_name(message, at)[0]
        prepared = self._statements.get(statement)
        ruling = prepared and prepared.ruling
        is_current = ruling and ruling.generation == self.judge.generation
        if name or not (ruling and is_current and ruling.is_routine and self._has_room()):
            return self._attempt(_BIND, self._bind_slowly, name, statement, message)
        run = Run(self._journal, ruling.entries)
        portal = Portal(prepared, ruling, ruling.judgement.statements, ruling.policy, 0, run)
        self._pipeline.has_work = True
        self._pipeline.send(_BIND, message, self._portals.change(name, portal, run))
        return None

    async def _bind_slowly(self, name: bytes, statement: bytes, message: bytes) -> None:
        await self._portals.settle_if_crowded()
        if self._statements.get(statement) is None:
            await self._pipeline.drain()
        if (prepared := self._statements.get(statement)) is None:
            text = f'prepared statement "{shortened(as_text(statement))}" does not exist'
            raise RefusedError(SqlReason.UNKNOWN_PREPARED_STATEMENT, text)
        # Planning may already run functions, so it is the Bind that waits for an approval.
        approved: Approved = {}
        ruling = await self._renew(prepared, approved)
        statements, weight = ruling.judgement.statements, ruling.weight if name else 0
        plans_nothing = any(each.uses_cursor for each in statements)
        entries = () if plans_nothing else clearance.entries_of(ruling, approved, self._journal)
        run = await self._journal.begin(entries)
        try:
            self._portals.admit(name, weight)
        except RefusedError:
            run.ended(False)
            raise
        portal = Portal(prepared, ruling, statements, ruling.policy, weight, run, approved)
        self._pipeline.send(_BIND, message, self._portals.change(name, portal, run))
        self._pipeline.has_work = True

    async def _renew(self, prepared: Prepared, approved: Approved) -> Ruling:
        """The server resolves a prepared statement's names anew when their meaning changes."""
        ruling = prepared.ruling
        if ruling and ruling.is_routine and ruling.generation == self.judge.generation:
            return ruling
        if prepared.source.raw != prepared.raw:
            prepared.source = await self.judge.read(prepared.raw)
        ruling = await self._clearance.to_run(prepared.source, approved)
        if ruling.rewritten != prepared.rewritten:
            raise clearance.recorded(clearance.redirect_changed(), ruling, self._journal)
        await self._plans.align(prepared, ruling.judgement.statements)
        prepared.ruling = ruling
        return ruling

    def _describe(self, message: bytes) -> None:
        if message[HEADER_BYTES : HEADER_BYTES + 1] != b"P":
            prepared = self._statements.get(read_name(message, HEADER_BYTES + 1)[0])
            ruling = prepared and prepared.ruling
            if not (ruling and ruling.generation == self.judge.generation):
                self._plans.are_in_doubt = True
        self._pipeline.send(_DESCRIBE, message)

    def _execute(self, message: bytes) -> Work | None:
        name = read_name(message, HEADER_BYTES)[0]
        if (portal := self._portals.get(name)) is not None:
            ruling = portal.ruling
            is_current = ruling.generation == self.judge.generation
            if is_current and self._is_routine(ruling) and not ruling.ends_read_only:
                run, portal.run = portal.run or Run(self._journal, ruling.entries), None
                self._pipeline.has_work = True
                self._pipeline.send(_EXECUTE, message, run)
                return None
        return self._attempt(_EXECUTE, self._execute_slowly, name, message)

    async def _execute_slowly(self, name: bytes, message: bytes) -> None:
        if self._portals.get(name) is None:
            await self._pipeline.drain()
        if (portal := self._portals.get(name)) is None:
            text = f'portal "{shortened(as_text(name))}" does not exist'
            raise RefusedError(SqlReason.UNKNOWN_PORTAL, text)
        await self._clearance.to_go_on([portal])
        approved = portal.approved = portal.approved or {}
        if portal.prepared is None:
            ruling = await self._clearance.to_run(await self.judge.read(_fetch(name)), approved)
        elif portal.is_planned or (
            self.judge.is_recent(portal.ruling) and not portal.ruling.is_stateful
        ):
            ruling = portal.ruling
        else:
            # The server may go by the names of either moment, so they have to be the same.
            ruling = await self._renew(portal.prepared, approved)
            if objects_of(ruling.judgement.statements) != objects_of(portal.statements):
                raise clearance.recorded(clearance.names_changed(), ruling, self._journal)
            portal.ruling = ruling
        self._send(_EXECUTE, message, ruling, await self._clearance.begin(ruling, approved, portal))
        self._pipeline.has_work = True
        if ruling.ends_read_only:
            await self._pipeline.aside([messages.SYNC])  # to hear the next transaction's default

    def _call(self, message: bytes) -> Work:
        if len(message) < HEADER_BYTES + INT32.size:
            raise violation("invalid function call message")
        if not self.judge.policy.spec.allow_function_call_protocol:
            raise FatalError(SqlReason.NO_RULE, f"{DENIED}the FunctionCall protocol is not enabled")
        return self._attempt(_CALL, self._call_slowly, message)

    async def _call_slowly(self, message: bytes) -> None:
        approved: Approved = {}
        source = Source(b"", "", "ascii", (), INT32.unpack_from(message, HEADER_BYTES)[0])
        ruling = await self._clearance.to_run(source, approved)
        ruling.unsettles = True
        self._send(_CALL, message, ruling, await self._clearance.begin(ruling, approved))
        self._end_batch()

    def _close(self, message: bytes) -> None:
        what = message[HEADER_BYTES : HEADER_BYTES + 1]
        if what not in (b"S", b"P"):
            raise violation("invalid Close message")
        names = self._statements if what == b"S" else self._portals
        name = read_name(message, HEADER_BYTES + 1)[0]
        self._pipeline.send(Frontend.CLOSE, message, names.change(name, None))

    def _sync(self, _: bytes) -> None:
        self._pipeline.sync()
        self._end_batch()

    def _terminate(self, _: bytes) -> None:
        self._pipeline.pass_on(messages.message(Frontend.TERMINATE))

    def _is_routine(self, ruling: Ruling) -> bool:
        return (
            ruling.is_routine
            and not (ruling.has_boundary and self.judge.is_revertible)
            and self._has_room()
        )

    def _send(self, kind: int, message: bytes, ruling: Ruling, run: Run) -> None:
        self._pipeline.send(kind, message, run)
        self.judge.sent(ruling)
        if ruling.is_stateful or ruling.copies_in or len(ruling.entries) > 1:
            self._pipeline.block()

    async def _attempt(self, kind: int, work: Callable[..., Work], *arguments: bytes) -> None:
        self._clearance.is_cancelled = False
        try:
            await work(*arguments)
        except SkippedError:
            pass
        except FatalError:
            raise
        except RefusedError as refusal:
            is_unnamed = kind == _QUERY or (kind == _PARSE and not arguments[0])
            if await self._denials.refuse(kind, refusal) and is_unnamed:
                self._statements.put(b"", None)  # as the server does before it parses either

    def _end_batch(self) -> None:
        self._pipeline.has_work = False
        self.judge.end_batch()
        if self.judge.policy.is_read_only:
            # A function may have changed the default, which the server says only when it is ready.
            self._pipeline.block()

    def _on_setting(self) -> None:
        self.judge.forget()
        is_off = self._pipeline.settings["default_transaction_read_only"] == "off"
        if is_off and self.judge.policy.is_read_only:
            raise no_longer_read_only()

    def _on_idle(self) -> None:
        self._sql_names.end_transaction()
        if self.judge.is_revertible:
            self.judge.is_revertible = False
            self.judge.forget()


def _fetch(cursor: bytes) -> bytes:
    """What an Execute of a cursor that SQL declared amounts to."""
    return b'FETCH FROM "' + cursor.replace(b'"', b'""') + b'"'
