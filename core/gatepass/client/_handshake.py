"""The sidecar's answer to a CONNECT. No I/O."""

import re

from gatepass.client._refusals import RefusedError

_MAX_BYTES = 64 * 1024
_STATUS_LINE = re.compile(r"HTTP/1\.[01] ([2-5][0-9][0-9])( .*)?")
_LENGTH = re.compile(r"[0-9]{1,9}")


class Handshake:
    """Feed it while it wants more. It asks for no byte past the answer: a server may speak first.

    `feed` raises `RefusedError` for a refusal, and `ConnectionError` for anything but an answer.
    """

    def __init__(self) -> None:
        self.wanted = 1
        self._data = bytearray()
        self._refusal: tuple[int, dict[str, str]] | None = None

    def feed(self, data: bytes) -> None:
        self._data += data
        if self._refusal is not None:
            self.wanted = self.wanted - len(data) if data else 0
        elif not data or len(self._data) > _MAX_BYTES:
            raise ConnectionError("the sidecar gave no answer to CONNECT")
        elif self._data.endswith(b"\r\n\r\n"):
            self._read_head()
        if self._refusal is not None and not self.wanted:
            raise RefusedError(*self._refusal, bytes(self._data))

    def _read_head(self) -> None:
        first, *lines = self._data.decode("latin-1").removesuffix("\r\n\r\n").split("\r\n")
        match = _STATUS_LINE.fullmatch(first)
        if match is None:
            raise ConnectionError("the sidecar's answer to CONNECT is not HTTP")
        self._data.clear()
        self.wanted = 0
        if (status := int(match[1])) >= 300:
            fields = (line.partition(":") for line in lines)
            headers = {name.lower(): value.strip() for name, _, value in fields}
            length = headers.pop("content-length", "")
            self.wanted = min(int(length), _MAX_BYTES) if _LENGTH.fullmatch(length) else 0
            self._refusal = status, headers
