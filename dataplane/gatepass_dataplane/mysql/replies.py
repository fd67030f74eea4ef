"""Following the server's replies as they pass, to know how and where each one ends. No I/O.

Only the first bytes of a packet are read, so a row of any size passes without being held.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane.mysql import packets
from gatepass_dataplane.mysql.packets import EOF, ERROR, FULL, HEADER_BYTES, Failure, Reader
from gatepass_dataplane.postgres.refusals import FatalError, violation

_HEAD_BYTES = 24
"""Enough for an OK with both of its counts at their widest."""
_MAX_EOF_BYTES = 8


class Shape(Enum):
    NOTHING = auto()
    ONE_PACKET = auto()
    RESULTS = auto()
    """An OK, or columns and then rows; and again for as long as the server says there is more."""
    ROWS = auto()
    PREPARED = auto()
    # The server is in the midst of one of those.
    COLUMNS = auto()
    DEFINITIONS = auto()


@dataclass(slots=True)
class Outcome:
    results: int = 0
    """How many succeeded. A text may hold several statements."""
    rows: int = 0
    """Returned or affected."""
    failure: Failure | None = None
    statement_id: int | None = None


class Replies:
    def __init__(
        self, status: int, forward: Callable[[bytes], None], on_done: Callable[[], None]
    ) -> None:
        self.status = status
        """The server's flags, as it last gave them."""
        self.sequence: int | None = None
        """The number of the reply's next packet, once it has begun."""
        self.outcome = Outcome()
        self._forward, self._on_done = forward, on_done
        self._due = Shape.NOTHING
        self._may_open_cursor = self._is_awaited = self._goes_on = False
        self._lists_left = self._left = 0
        self._held = b""

    @property
    def is_between_messages(self) -> bool:
        return not (self._left or self._goes_on)

    def expect(self, shape: Shape, *, may_open_cursor: bool = False) -> Outcome:
        self._due, self._may_open_cursor = shape, may_open_cursor
        self._is_awaited, self.outcome = shape is not Shape.NOTHING, Outcome()
        return self.outcome

    def feed(self, data: bytes) -> None:
        """Forwards all that comes before a packet that it raises for."""
        data = self._held + data
        at, size = self._left, len(data)
        try:
            while at + HEADER_BYTES <= size:
                length, start = data[at] | data[at + 1] << 8 | data[at + 2] << 16, at + HEADER_BYTES
                if not self._goes_on:
                    if (end := start + min(length, _HEAD_BYTES)) > size:
                        break
                    self._read(data[start:end], length)
                self._goes_on, self.sequence = length == FULL, data[at + 3] + 1
                at = start + length
        finally:
            self._left, self._held = max(at - size, 0), data[at:]
            if at:
                self._forward(data[:at])
        if self._is_awaited and self._due is Shape.NOTHING and self.is_between_messages:
            self._is_awaited, self.sequence = False, None
            self._on_done()

    def _read(self, head: bytes, length: int) -> None:
        due = self._due
        if not head:
            raise violation("the server sent an empty packet")
        if head[0] == ERROR:
            # One that answers nothing is the server's reason for hanging up.
            if due is not Shape.NOTHING:
                self.outcome.failure, self._due = packets.read_failure(head), Shape.NOTHING
        elif due in (Shape.ROWS, Shape.COLUMNS, Shape.DEFINITIONS):
            if head[0] == EOF and length <= _MAX_EOF_BYTES:
                self._end_list(Reader(head, 3).integer(2))
            elif due is Shape.ROWS:
                self.outcome.rows += 1
        elif due is Shape.RESULTS:
            self._begin_result(head)
        elif due is Shape.PREPARED:
            self._begin_prepared(head)
        elif due is Shape.ONE_PACKET:
            self._due = Shape.NOTHING
        else:
            raise violation("the server sent a packet that answers nothing")

    def _begin_result(self, head: bytes) -> None:
        if head[0] == packets.LOCAL_FILE:
            raise FatalError(SqlReason.NOT_SUPPORTED, "the server asked for a file of the client's")
        if head[0] == packets.OK:
            rows, self.status = packets.read_success(head)
            self.outcome.rows += rows
            self._end_result()
        else:
            self._due = Shape.COLUMNS

    def _begin_prepared(self, head: bytes) -> None:
        reader = Reader(head, 1)
        self.outcome.statement_id = reader.integer(4)
        columns, parameters = reader.integer(2), reader.integer(2)
        self._lists_left = bool(columns) + bool(parameters)
        self._due = Shape.DEFINITIONS if self._lists_left else Shape.NOTHING

    def _end_list(self, status: int) -> None:
        self.status = status
        if self._due is Shape.DEFINITIONS:
            self._lists_left -= 1
            self._due = Shape.DEFINITIONS if self._lists_left else Shape.NOTHING
        elif self._due is Shape.ROWS or (self._may_open_cursor and status & packets.CURSOR_EXISTS):
            self._end_result()
        else:
            self._due = Shape.ROWS

    def _end_result(self) -> None:
        self.outcome.results += 1
        self._due = Shape.RESULTS if self.status & packets.MORE_RESULTS else Shape.NOTHING
