"""The packets with which a connection begins. They have a length, a code, and no type."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane.postgres.messages import INT32, Backend, message
from gatepass_dataplane.postgres.refusals import FatalError, violation

CANCEL_CODE, TLS_CODE, GSS_CODE = 80877102, 80877103, 80877104
MAX_PACKET_BYTES = 10_000
MAX_NAME_BYTES = 63
"""The server cuts a longer name, and so would use another than the one that was checked."""
_MAJOR, _NEWEST_MINOR = 3, 2

_NOT_SETTINGS = frozenset({b"user", b"database", b"options", b"replication"})
# They change only how values are written, and drivers send them unasked.
_HARMLESS = frozenset(
    b"application_name client_encoding datestyle extra_float_digits intervalstyle timezone".split()
)
_OPTION_WORD = re.compile(rb"(?:\\.|[^\s\\])+", re.DOTALL)


def packet(code: int, body: bytes = b"") -> bytes:
    return INT32.pack(8 + len(body)) + INT32.pack(code) + body


@dataclass(frozen=True)
class Startup:
    minor_version: int
    parameters: Mapping[bytes, bytes]
    unknown_options: tuple[bytes, ...]

    @property
    def user(self) -> bytes:
        return self.parameters[b"user"]

    @property
    def database(self) -> bytes:
        return self.parameters.get(b"database") or self.user

    @property
    def application_name(self) -> bytes:
        named = [value for name, value in self._settings() if name == b"application_name"]
        return named[-1] if named else b""

    @property
    def is_replication(self) -> bool:
        return self.parameters.get(b"replication", b"").lower() not in (b"", b"false", b"off", b"0")

    @property
    def secret_bytes(self) -> int:
        """The length of a cancel key's secret."""
        return 32 if self.minor_version >= _NEWEST_MINOR else 4

    def negotiation(self) -> bytes:
        """What to tell a client that asked for more than we speak. Often nothing."""
        if self.minor_version <= _NEWEST_MINOR and not self.unknown_options:
            return b""
        version = _MAJOR << 16 | min(self.minor_version, _NEWEST_MINOR)
        names = (name + b"\0" for name in self.unknown_options)
        count = INT32.pack(len(self.unknown_options))
        return message(Backend.NEGOTIATE_VERSION, INT32.pack(version), count, *names)

    def as_statements(self) -> str:
        """The SETs that would do what its settings do, for the rules to judge."""
        return "; ".join(
            f"SET {_identifier(name)} = {_literal(value)}"
            for name, value in self._settings()
            if name not in _HARMLESS
        )

    def for_upstream(self, user: bytes | None, *, read_only: bool) -> bytes:
        """Always 3.0: 3.2 differs only in its cancel keys, and clients get ours."""
        parameters = {**self.parameters, b"database": self.database, b"user": user or self.user}
        if not self.is_replication:
            parameters.pop(b"replication", None)
        if read_only:
            # The last one wins, and RESET comes back to it.
            parameters.pop(b"default_transaction_read_only", None)
            parameters[b"default_transaction_read_only"] = b"on"
        pairs = (name + b"\0" + value + b"\0" for name, value in parameters.items())
        return packet(_MAJOR << 16, b"".join(pairs) + b"\0")

    def _settings(self) -> Iterator[tuple[bytes, bytes]]:
        """In the order in which the server applies them."""
        yield from _option_settings(self.parameters.get(b"options", b""))
        for name, value in self.parameters.items():
            if name not in _NOT_SETTINGS:
                yield name.lower(), value


def read_startup(code: int, body: bytes) -> Startup:
    major, minor = divmod(code, 1 << 16)
    if major != _MAJOR:
        text = f"unsupported frontend protocol {major}.{minor}: Gatepass supports 3.0 to 3.2"
        raise FatalError(SqlReason.NOT_SUPPORTED, text)
    words = body.split(b"\0")
    names, values = words[:-2:2], words[1:-2:2]
    if words[-2:] != [b"", b""] or len(names) != len(values) or not all(names):
        raise violation("invalid startup packet layout")
    given = dict(zip(names, values, strict=True))
    unknown = tuple(name for name in given if name.startswith(b"_pq_."))
    parameters = {name: value for name, value in given.items() if name not in unknown}
    if not parameters.get(b"user"):
        raise FatalError(SqlReason.LOGIN_FAILED, "no user name in the startup packet")
    for name in ("user", "database"):
        if len(parameters.get(name.encode(), b"")) > MAX_NAME_BYTES:
            raise violation(f"the {name} name is longer than {MAX_NAME_BYTES} bytes")
    return Startup(minor, parameters, unknown)


def as_text(value: bytes) -> str:
    return value.decode(errors="backslashreplace")


def _option_settings(options: bytes) -> Iterator[tuple[bytes, bytes]]:
    """`options` is a command line. Its other switches are settings in disguise, so are refused."""
    words = (re.sub(rb"(?s)\\(.)", rb"\1", word) for word in _OPTION_WORD.findall(options))
    for word in words:
        setting = next(words, b"") if word == b"-c" else word[2:]
        name, equals, value = setting.partition(b"=")
        if word[:2] not in (b"-c", b"--") or not (name and equals):
            # A stray word may be the rest of a secret value, so only a switch is quoted.
            what = as_text(word[:2]) if word.startswith(b"-") else "a word on its own"
            text = f"`options` takes only `-c name=value`, not {what}"
            raise FatalError(SqlReason.NOT_SUPPORTED, text)
        yield name.replace(b"-", b"_").lower(), value


def _identifier(name: bytes) -> str:
    return ".".join('"' + part.replace('"', '""') + '"' for part in as_text(name).split("."))


def _literal(value: bytes) -> str:
    return "'" + as_text(value).replace("'", "''") + "'"
