"""Where the heads and bodies of HTTP/1.1 begin and end. No I/O.

llhttp checks the syntax. Each parser is given one head or one chunked body and not a byte more,
so nothing in a message can change how the next is read.
"""

from typing import Protocol

import httptools

from gatepass.http.headers import HOP_BY_HOP
from gatepass_dataplane.http.problems import Headers

MAX_HEAD_BYTES = 64 * 1024
OF_THE_HOP = HOP_BY_HOP | {b"host", b"content-length", b"content_length", b"transfer_encoding"}
"""Never sent on. Some servers take an underscore for a hyphen."""

_BLANK_LINE = b"\r\n\r\n"
_MAX_LENGTH_DIGITS = 18


class FramingError(Exception):
    """The message cannot be read in just one way. The text quotes nothing from it."""


class HeadTooLargeError(FramingError):
    pass


class Fields:
    """A message's headers, parted into those that travel on and those that end here."""

    __slots__ = ("count", "headers", "hop")

    def __init__(self) -> None:
        self.count = 0
        self.headers: Headers = []
        self.hop: dict[bytes, bytes] = {}
        """Repeats are joined with commas, which no valid host, length or coding has."""

    def on_header(self, name: bytes, value: bytes) -> None:
        self.count += 1
        name, value = name.lower(), value.rstrip()
        if name not in OF_THE_HOP:
            self.headers.append((name, value))
        elif name in self.hop:
            self.hop[name] += b"," + value
        else:
            self.hop[name] = value

    def options(self, name: bytes) -> list[bytes]:
        return [each.strip() for each in self.hop.get(name, b"").lower().split(b",")]

    def apply_connection(self) -> set[bytes]:
        """Drop the headers that Connection names, and return all that it lists."""
        listed = set(self.options(b"connection"))
        if not listed <= OF_THE_HOP:
            self.headers = [each for each in self.headers if each[0] not in listed]
        return listed

    def declared_length(self) -> int | None:
        if (text := self.hop.get(b"content-length")) is None:
            return None
        if not text.isdigit() or len(text) > _MAX_LENGTH_DIGITS:
            raise FramingError("Content-Length must be one number")
        return int(text)

    def is_chunked(self, *, is_old: bool) -> bool:
        if (coding := self.hop.get(b"transfer-encoding")) is None:
            return False
        if is_old or coding.lower() != b"chunked" or b"content-length" in self.hop:
            raise FramingError("Transfer-Encoding must be `chunked`, in HTTP/1.1, with no length")
        return True


class HeadReader:
    """Reads one head."""

    __slots__ = ("_parser", "fields", "text")

    def __init__(
        self, parser: type[httptools.HttpRequestParser | httptools.HttpResponseParser]
    ) -> None:
        self.text = b""
        self.fields = Fields()
        self._parser = parser(self.fields)

    def read(self, data: bytes) -> bytes | None:
        """Once the head is whole, this returns what follows it."""
        seen = len(self.text)
        self.text = text = self.text + data
        end = text.find(_BLANK_LINE, seen - 3 if seen > 3 else 0, MAX_HEAD_BYTES) + 4
        is_whole = end >= 4
        if not is_whole and len(text) >= MAX_HEAD_BYTES:
            raise HeadTooLargeError(f"the head may take {MAX_HEAD_BYTES} bytes at most")
        try:
            self._parser.feed_data(text[seen:end] if is_whole else data)
        except httptools.HttpParserUpgrade:
            pass
        except httptools.HttpParserError as error:
            raise FramingError(f"the head is not HTTP/1.1: {error}") from None
        if not is_whole:
            return None
        # llhttp lets a few folded lines through.
        if text.count(b"\n", 0, end) != self.fields.count + 2:
            raise FramingError("each header must take one line")
        return text[end:]


class BodyReader(Protocol):
    def read(self, data: bytes) -> tuple[bytes, bytes | None]:
        """The content in `data`, and once the body has ended, what follows it."""


class Counted:
    __slots__ = ("_left",)

    def __init__(self, length: int) -> None:
        self._left = length

    def read(self, data: bytes) -> tuple[bytes, bytes | None]:
        left = self._left
        if len(data) >= left:
            return data[:left], data[left:]
        self._left -= len(data)
        return data, None


class UntilClose:
    def read(self, data: bytes) -> tuple[bytes, bytes | None]:
        return data, None


class Chunked:
    """Extensions and trailers are dropped."""

    __slots__ = ("_chunks", "_overhead", "_parser")

    def __init__(self) -> None:
        self._overhead = 0
        self._chunks = _Chunks()
        self._parser = httptools.HttpResponseParser(self._chunks)
        self._parser.feed_data(b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n")

    def read(self, data: bytes) -> tuple[bytes, bytes | None]:
        chunks, at = self._chunks, 0
        while at < len(data) and not chunks.has_ended:
            # llhttp does not say where a message ended, so it is stopped wherever one could:
            # after a blank line, which may have begun in the last read.
            if at < len(_BLANK_LINE) and data[at] in b"\r\n":
                stop = at + 1
            else:
                found = data.find(_BLANK_LINE, at)
                stop = len(data) if found < 0 else found + 4
            try:
                self._parser.feed_data(data[at:stop])
            except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
                raise FramingError(f"the chunked body is broken: {error}") from None
            at = stop
        content = b"".join(chunks.parts)
        chunks.parts.clear()
        self._overhead = 0 if content else self._overhead + at
        if self._overhead > MAX_HEAD_BYTES:
            raise FramingError("the chunked body's extensions or trailers are too long")
        return content, data[at:] if chunks.has_ended else None


class _Chunks:
    def __init__(self) -> None:
        self.parts: list[bytes] = []
        self.has_ended = False
        self.on_body = self.parts.append

    def on_message_complete(self) -> None:
        self.has_ended = True


def chunk(content: bytes, is_last: bool) -> bytes:
    end = b"0\r\n\r\n" if is_last else b""
    return b"%x\r\n%b\r\n%b" % (len(content), content, end) if content else end
