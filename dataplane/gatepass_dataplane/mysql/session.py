"""The client's commands, one after another. Each is recorded, or it does not reach the server."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import NamedTuple

from gatepass.resources.db_service import LogLevel
from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane.leg import Leg
from gatepass_dataplane.mysql import packets
from gatepass_dataplane.mysql.channel import Channel
from gatepass_dataplane.mysql.journal import Details, Journal, Run
from gatepass_dataplane.mysql.packets import Reader
from gatepass_dataplane.mysql.redaction import verb_of
from gatepass_dataplane.mysql.replies import Outcome, Replies, Shape
from gatepass_dataplane.postgres.budget import MAX_TEXT_BYTES, Share
from gatepass_dataplane.postgres.refusals import FatalError, RefusedError, violation

_PREVIEW_BYTES = 1024
_PREPARED_COST = 2 * _PREVIEW_BYTES
_MAX_NAME_BYTES = 512
_CURSOR_FLAGS = 0x07


class Command(IntEnum):
    QUIT = 0x01
    INIT_DB = 0x02
    QUERY = 0x03
    FIELD_LIST = 0x04
    STATISTICS = 0x09
    PING = 0x0E
    CHANGE_USER = 0x11
    BINLOG_DUMP = 0x12
    TABLE_DUMP = 0x13
    REGISTER_REPLICA = 0x15
    PREPARE = 0x16
    EXECUTE = 0x17
    SEND_LONG_DATA = 0x18
    CLOSE = 0x19
    RESET = 0x1A
    SET_OPTION = 0x1B
    FETCH = 0x1C
    BINLOG_DUMP_GTID = 0x1E
    RESET_CONNECTION = 0x1F


_NAMES = {command.value: command.name.lower() for command in Command}
# They run no statement, or go on with one that has its record.
_UNRECORDED: dict[int, Shape] = {
    Command.STATISTICS: Shape.ONE_PACKET,
    Command.PING: Shape.RESULTS,
    Command.SEND_LONG_DATA: Shape.NOTHING,
    Command.RESET: Shape.RESULTS,
    Command.SET_OPTION: Shape.ONE_PACKET,
    Command.FETCH: Shape.ROWS,
}
_NO_REPLICATION = "replication is not supported: it reads data without a statement"
_WHY_NOT: dict[int, str] = {
    Command.CHANGE_USER: "a connection cannot change its user; open another",
    Command.BINLOG_DUMP: _NO_REPLICATION,
    Command.TABLE_DUMP: _NO_REPLICATION,
    Command.REGISTER_REPLICA: _NO_REPLICATION,
    Command.BINLOG_DUMP_GTID: _NO_REPLICATION,
}


class _Prepared(NamedTuple):
    details: Details
    preview: bytes
    level: LogLevel


class Session:
    def __init__(
        self, client: Channel, server: Leg, status: int, journal: Journal, share: Share
    ) -> None:
        self._client, self._server, self._journal, self._share = client, server, journal, share
        self._is_answered = asyncio.Event()
        self.replies = Replies(status, client.leg.write, self._answered)
        self._prepared: dict[int, _Prepared] = {}
        self._run: Run | None = None
        self._header = self._head = b""
        self._details: dict[str, object] = {}
        self._handlers: dict[int, Callable[[], Awaitable[None]]] = {
            Command.INIT_DB: self._use,
            Command.QUERY: self._query,
            Command.FIELD_LIST: self._list_fields,
            Command.PREPARE: self._prepare,
            Command.EXECUTE: self._execute,
            Command.CLOSE: self._close_statement,
            Command.RESET_CONNECTION: self._reset,
        }

    async def serve(self) -> None:
        """Until the client quits. Raises `FatalError`, or `OSError` if it just leaves."""
        while True:
            await self._client.leg.writable.wait()
            self._header, self._head = await self._client.begin_command()
            if not self._head:
                raise violation("a command is empty")
            if (code := self._head[0]) == Command.QUIT:
                self._server.write(packets.header(1, 0) + bytes([code]))
                return
            self._details = {"command": _NAMES.get(code, f"{code:#04x}")}
            try:
                await self._handlers.get(code, self._other)()
            except FatalError:
                raise
            except RefusedError as refusal:
                self._journal.refused(refusal, self._details)
                async for _ in self._client.rest():
                    pass
                self._client.send(packets.error_for(refusal))

    def close(self) -> None:
        if run := self._run:
            self._run = None
            run.conclude({"result": "unknown"})

    async def _other(self) -> None:
        code = self._head[0]
        if code not in _UNRECORDED:
            text = _WHY_NOT.get(code, f"command {code:#04x} is not supported; use a statement")
            raise RefusedError(SqlReason.NOT_SUPPORTED, text)
        await self._pass_on(_UNRECORDED[code])

    async def _use(self) -> None:
        self._details |= {"verb": "USE", "database": self._name(self._head[1:])}
        await self._record_and_pass_on(Shape.RESULTS)

    async def _list_fields(self) -> None:
        self._details |= {"verb": "SHOW", "table": self._name(self._head[1:].partition(b"\0")[0])}
        await self._record_and_pass_on(Shape.ROWS)

    async def _reset(self) -> None:
        if (await self._record_and_pass_on(Shape.RESULTS)).failure is None:
            self._share.give_back(_PREPARED_COST * len(self._prepared))
            self._prepared.clear()

    async def _query(self) -> None:
        await self._send_text(Shape.RESULTS)

    async def _prepare(self) -> None:
        level = self._journal.level
        with self._reserving() as reserve:
            reserve(_PREPARED_COST)
            run, outcome, preview = await self._send_text(Shape.PREPARED)
        if outcome.statement_id is not None:
            self._share.force(_PREPARED_COST)
            details = {"verb": self._details["verb"], "prepared": run.record}
            self._prepared[outcome.statement_id] = _Prepared(details, preview, level)

    async def _execute(self) -> None:
        reader = Reader(self._head, 1)
        statement_id, flags = reader.integer(4), reader.integer(1)
        if (prepared := self._prepared.get(statement_id)) is None:
            text = f"statement {statement_id} was not prepared on this connection"
            raise RefusedError(SqlReason.UNKNOWN_PREPARED_STATEMENT, text)
        self._details |= prepared.details
        preview = prepared.preview if prepared.level is self._journal.level else b""
        self._run = await self._journal.begin(self._details, preview)
        await self._pass_on(Shape.RESULTS, may_open_cursor=bool(flags & _CURSOR_FLAGS))

    async def _close_statement(self) -> None:
        if self._prepared.pop(Reader(self._head, 1).integer(4), None):
            self._share.give_back(_PREPARED_COST)
        await self._pass_on(Shape.NOTHING)

    async def _send_text(self, shape: Shape) -> tuple[Run, Outcome, bytes]:
        """A text is held whole, since none of it may run before all of it can be recorded."""
        with self._reserving() as reserve:
            self._details["verb"] = verb_of(self._head[1:])
            message = await self._read_whole(reserve)
            self._details["statement_bytes"] = len(message) - 1
            shown = await self._journal.shown(message[1:], self.replies.status)
            run = self._run = await self._journal.begin(self._details, shown)
            outcome = self._expect(shape)
            for piece in packets.framed(message):
                await self._write(piece)
            await self._is_answered.wait()
        return run, outcome, shown[:_PREVIEW_BYTES]

    async def _read_whole(self, reserve: Callable[[int], None]) -> bytes:
        pieces, size = [self._head], len(self._head)
        async for _, piece in self._client.rest():
            if (size := size + len(piece)) > MAX_TEXT_BYTES:
                text = f"the statement is longer than {MAX_TEXT_BYTES >> 20} MiB"
                raise RefusedError(SqlReason.TOO_LARGE, text)
            reserve(3 * len(piece))  # as it came, as a text, and as the log shows it
            pieces.append(piece)
        return b"".join(pieces)

    async def _record_and_pass_on(self, shape: Shape) -> Outcome:
        self._run = await self._journal.begin(self._details)
        return await self._pass_on(shape)

    async def _pass_on(self, shape: Shape, *, may_open_cursor: bool = False) -> Outcome:
        """As it arrives, so that a parameter of any size is never held."""
        outcome = self._expect(shape, may_open_cursor=may_open_cursor)
        await self._write(self._header + self._head)
        async for header, piece in self._client.rest():
            await self._write(header + piece)
        if shape is not Shape.NOTHING:
            await self._is_answered.wait()
        return outcome

    def _expect(self, shape: Shape, *, may_open_cursor: bool = False) -> Outcome:
        self._is_answered.clear()
        return self.replies.expect(shape, may_open_cursor=may_open_cursor)

    def _answered(self) -> None:
        if run := self._run:
            self._run = None
            run.ended(self.replies.outcome)
        self._is_answered.set()

    async def _write(self, data: bytes) -> None:
        await self._server.writable.wait()
        self._server.write(data)

    @contextmanager
    def _reserving(self) -> Iterator[Callable[[int], None]]:
        reserved = 0

        def reserve(size: int) -> None:
            nonlocal reserved
            self._share.take(size)
            reserved += size

        try:
            yield reserve
        finally:
            self._share.give_back(reserved)

    @staticmethod
    def _name(name: bytes) -> str:
        if len(name) > _MAX_NAME_BYTES:
            raise RefusedError(SqlReason.TOO_LARGE, "the name is too long")
        return packets.as_text(name)
