"""The connection's prepared statements and portals, as the server has them.

A name changes its meaning only if the server accepts the change. So whenever the server knows a
name at all, it means by it what we do.
"""

from dataclasses import dataclass
from typing import Generic, TypeVar

from gatepass.sql.effects import Statement
from gatepass.sql.policy import Policy
from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane.postgres.approving import Approved
from gatepass_dataplane.postgres.budget import Share
from gatepass_dataplane.postgres.journal import Run
from gatepass_dataplane.postgres.pipeline import NOBODY, Pipeline, Watcher
from gatepass_dataplane.postgres.refusals import RefusedError, violation
from gatepass_dataplane.postgres.rulings import Ruling, Source, is_stateful
from gatepass_dataplane.postgres.startup import MAX_NAME_BYTES

MAX_NAMES = 4096
_PLANNED = frozenset({"SELECT", "INSERT", "UPDATE", "DELETE", "MERGE"})


@dataclass(slots=True)
class Prepared:
    raw: bytes
    source: Source
    """Perhaps that of a text with other constants."""
    rewritten: bytes | None
    ruling: Ruling | None
    planned_as: tuple[Statement, ...]
    """With the names that the server's plan has, if it has one."""
    weight: int
    run: None = None


@dataclass(slots=True)
class Portal:
    prepared: Prepared | None
    """None for a cursor that SQL declared."""
    ruling: Ruling
    statements: tuple[Statement, ...]
    """With their names as they were resolved when the server planned them."""
    policy: Policy
    weight: int
    run: Run | None = None
    """Begun at its Bind, and not yet taken over by an Execute."""
    approved: Approved | None = None

    @property
    def is_planned(self) -> bool:
        """Whether its Bind fixed what all its names mean. Others look some up as they run."""
        return all(
            each.verb in _PLANNED and not each.has_quoted_queries for each in self.statements
        )


T = TypeVar("T", Prepared, Portal)


def read_name(message: bytes, at: int) -> tuple[bytes, int]:
    """The name as the server keeps it, and where the next field starts."""
    end = message.find(0, at)
    if end < 0:
        raise violation("invalid string in message")
    return message[at : min(end, at + MAX_NAME_BYTES)], end + 1


def check_name(name: bytes) -> None:
    if not name.isascii():
        # Under another client encoding, other bytes would be the same name.
        text = "Gatepass supports only ASCII names for prepared statements and portals"
        raise RefusedError(SqlReason.NOT_SUPPORTED, text)


class Names(Generic[T]):
    def __init__(self, what: str, pipeline: Pipeline, share: Share) -> None:
        self.known: dict[bytes, T] = {}
        self.pending: dict[bytes, _Change[T]] = {}
        self.share = share
        self._what, self._pipeline = what, pipeline

    def get(self, name: bytes) -> T | None:
        """None also while its meaning is in doubt, which it never is after a drain."""
        if (change := self.pending.get(name)) is None:
            return self.known.get(name)
        return change.value if change.batch == self._pipeline.batch else None

    def admit(self, name: bytes, weight: int) -> None:
        """Take the room for a name that is about to be made."""
        if name:
            self.check_room(name)
        self.share.take(weight)

    def change(self, name: bytes, value: T | None, witness: Watcher = NOBODY) -> Watcher:
        """The watcher of a Parse, Bind or Close. `witness` learns if that does not succeed."""
        self.pending[name] = change = _Change(self, name, value, self._pipeline.batch, witness)
        return change

    async def settle_if_crowded(self) -> None:
        """Changes that are under way count towards the bound, even those that will free a name."""
        if len(self.known) + len(self.pending) >= MAX_NAMES:
            await self._pipeline.drain()

    def check_room(self, name: bytes, more: int = 1) -> None:
        check_name(name)
        if len(self.known) + len(self.pending) + more > MAX_NAMES and name not in self.known:
            text = f"a connection may have at most {MAX_NAMES} {self._what}"
            raise RefusedError(SqlReason.TOO_LARGE, text)

    def put(self, name: bytes, value: T | None) -> None:
        """The server has done so. The value's weight has been taken from the share."""
        if (old := self.known.pop(name, None)) is not None:
            if old.weight:
                self.share.give_back(old.weight)
            if old.run is not None:
                old.run.ended(True)
        if value is not None:
            self.known[name] = value

    def clear(self) -> None:
        for name in list(self.known):
            self.put(name, None)


class _Change(Watcher, Generic[T]):
    __slots__ = ("_name", "_names", "_witness", "batch", "value")

    def __init__(
        self, names: Names[T], name: bytes, value: T | None, batch: int, witness: Watcher
    ) -> None:
        self._names: Names[T] = names
        self.value: T | None = value
        self._name, self.batch, self._witness = name, batch, witness

    def failed(self, body: bytes) -> None:
        self._witness.failed(body)
        if not self._name:
            self._names.put(b"", None)  # The server drops the unnamed one before it tries.

    def ended(self, is_done: bool) -> None:
        names, name = self._names, self._name
        if names.pending.get(name) is self:
            del names.pending[name]
        if is_done:
            names.put(name, self.value)
        elif self.value is not None:
            names.share.give_back(self.value.weight)
            self._witness.ended(False)


class SqlNames:
    """What PREPARE, EXECUTE, DECLARE and their kin do to the same two tables."""

    def __init__(self, statements: Names[Prepared], portals: Names[Portal]) -> None:
        self._statements, self._portals = statements, portals

    def executable(self, source: Source) -> dict[str, Statement]:
        """The prepared statements that `source` names, where they are plain ones."""
        return {
            source.statements[index].executes or "": each.source.statements[0]
            for index, each in self.executed(source).items()
            if each.rewritten is None
            and [is_stateful(statement) for statement in each.source.statements] == [False]
        }

    def executed(self, source: Source) -> dict[int, Prepared]:
        """By the index of each EXECUTE, where its statement is known."""
        known = self._statements.known
        names = {
            i: each.executes.encode() for i, each in enumerate(source.statements) if each.executes
        }
        return {index: known[name] for index, name in names.items() if name in known}

    def cursors_read(self, source: Source) -> dict[int, Portal]:
        """By the index of each FETCH or MOVE, where its cursor is known."""
        found = {}
        for index, statement in enumerate(source.statements):
            name = statement.uses_cursor if statement.verb != "CLOSE" else None
            if name and (portal := self._portals.known.get(name.encode())):
                is_select = [each.verb for each in portal.statements] == ["SELECT"]
                if portal.prepared and not (is_select and portal.is_planned):
                    text = "FETCH and MOVE on a Bind's portal are supported only for a plain SELECT"
                    raise RefusedError(SqlReason.NOT_SUPPORTED, text)
                found[index] = portal
        return found

    def reserve(self, ruling: Ruling) -> int:
        """Refuse names that could not be remembered. Returns the weight of each that is made."""
        source, weight = ruling.source, ruling.weight
        prepares = [each.prepares[0] for each in source.statements if each.prepares]
        declares = [each.declares_cursor for each in source.statements if each.declares_cursor]
        for name in prepares:
            self._statements.check_room(name.encode(), len(prepares))
        for name in declares:
            self._portals.check_room(name.encode(), len(declares))
        count = len(prepares) + len(declares)
        self._statements.share.take(weight * count)
        self._statements.share.give_back(weight * count)
        return weight

    def apply(self, ruling: Ruling, weight: int, index: int, has_succeeded: bool) -> None:
        """The server has answered that statement."""
        source, resolved = ruling.source, ruling.judgement.statements[index]
        statement = source.statements[index]
        # An error can come after it has had its effect, such as from the commit that follows.
        # If we kept the name, the server could give it another meaning in the same way.
        if statement.deallocates is not None:
            named = [name for name in self._statements.known if name]
            for gone in [statement.deallocates.encode()] if statement.deallocates else named:
                self._statements.put(gone, None)
        if not has_succeeded:
            return
        if statement.prepares:
            name, inner = statement.prepares
            own = Source(source.raw, source.text, source.codec, (inner,))
            self._statements.share.force(weight)
            prepared = Prepared(source.raw, own, None, None, (resolved,), weight)
            self._statements.put(name.encode(), prepared)
        if statement.declares_cursor:
            self._portals.share.force(weight)
            cursor = Portal(None, ruling, (resolved,), ruling.policy, weight)
            self._portals.put(statement.declares_cursor.encode(), cursor)
        elif statement.verb == "CLOSE" and statement.uses_cursor:
            self._portals.put(statement.uses_cursor.encode(), None)
        elif statement.verb in ("CLOSE_ALL", "DISCARD_ALL"):
            for gone in [name for name, each in self._portals.known.items() if not each.prepared]:
                self._portals.put(gone, None)

    def end_transaction(self) -> None:
        """Only a cursor WITH HOLD outlives one."""
        known = self._portals.known
        if len(known) > (b"" in known):
            for name in [name for name, portal in known.items() if not _is_held(portal)]:
                self._portals.put(name, None)


def _is_held(portal: Portal) -> bool:
    return portal.prepared is None and portal.statements[0].holds_cursor
