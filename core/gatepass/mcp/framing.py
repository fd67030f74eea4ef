"""Cutting a stream into messages: lines for stdio, and server-sent events. No I/O."""

from typing import NamedTuple

from gatepass.errors import InvalidValueError

MAX_MESSAGE_BYTES = 32 << 20

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


class TooLargeError(InvalidValueError):
    def __init__(self, limit: int) -> None:
        super().__init__(f"an MCP message may take {limit:,} bytes at most")


class Lines:
    def __init__(self, limit: int = MAX_MESSAGE_BYTES) -> None:
        self._limit = limit
        self._unfinished = bytearray()

    @property
    def held(self) -> int:
        return len(self._unfinished)

    def feed(self, data: bytes) -> list[bytes]:
        *ends, rest = data.split(b"\n")
        lines = []
        for end in ends:
            self._add(end)
            lines.append(bytes(self._unfinished))
            self._unfinished.clear()
        self._add(rest)
        return lines

    def _add(self, piece: bytes) -> None:
        if len(self._unfinished) + len(piece) > self._limit:
            raise TooLargeError(self._limit)
        self._unfinished += piece


class Event(NamedTuple):
    data: bytes | None = None
    others: bytes = b""
    """Its other lines, such as `id` and comments, each with its newline."""

    @property
    def id(self) -> bytes | None:
        ids = [line[3:] for line in self.others.split(b"\n") if line.startswith(b"id:")]
        return ids[-1].removeprefix(b" ") if ids else None

    def encode(self) -> bytes:
        if self.data is None:
            return self.others + b"\n"
        return b"%bdata: %b\n\n" % (self.others, self.data.replace(b"\n", b"\ndata: "))


class Events:
    """As a browser reads them, so that what is written anew means the same to every client."""

    def __init__(self, limit: int = MAX_MESSAGE_BYTES) -> None:
        self._limit, self._lines = limit, Lines(limit)
        self._data, self._others = bytearray(), bytearray()
        self._is_first, self._follows_return = True, False

    @property
    def held(self) -> int:
        return self._lines.held + len(self._data) + len(self._others)

    def feed(self, data: bytes) -> list[Event]:
        if not data:
            return []
        skip, self._follows_return = self._follows_return, data.endswith(b"\r")
        data = data.removeprefix(b"\n") if skip else data
        lines = self._lines.feed(data.replace(b"\r\n", b"\n").replace(b"\r", b"\n"))
        return [event for line in lines if (event := self._take(line))]

    def _take(self, line: bytes) -> Event | None:
        if self._is_first:
            line, self._is_first = line.removeprefix(_BYTE_ORDER_MARK), False
        is_between = not (self._data or self._others)
        if not line:
            event = Event(bytes(self._data[:-1]) if self._data else None, bytes(self._others))
            self._data, self._others = bytearray(), bytearray()
            return None if is_between else event
        name, _, value = line.partition(b":")
        if name == b"data":
            self._data += value.removeprefix(b" ") + b"\n"
        elif not name and is_between:
            return Event(others=line + b"\n")  # It keeps the stream alive, so it cannot wait.
        elif name in (b"event", b"id", b"retry"):
            self._others += line + b"\n"
        if len(self._data) + len(self._others) > self._limit:
            raise TooLargeError(self._limit)
        return None
