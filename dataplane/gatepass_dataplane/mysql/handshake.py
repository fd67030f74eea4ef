"""The server's greeting and the client's login, and what the two may agree on. No I/O."""

from dataclasses import dataclass, field
from enum import IntFlag
from typing import Self

from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane.mysql.packets import Reader, counted, integer
from gatepass_dataplane.postgres.refusals import FatalError

NONCE_BYTES = 20
_PROTOCOL = 10
_MAX_NAME_BYTES = 512


class Can(IntFlag):
    """The protocol's capability flags."""

    LONG_PASSWORD = 1 << 0
    FOUND_ROWS = 1 << 1
    LONG_FLAG = 1 << 2
    CONNECT_WITH_DB = 1 << 3
    NO_SCHEMA = 1 << 4
    COMPRESS = 1 << 5
    ODBC = 1 << 6
    LOCAL_FILES = 1 << 7
    IGNORE_SPACE = 1 << 8
    PROTOCOL_41 = 1 << 9
    INTERACTIVE = 1 << 10
    SSL = 1 << 11
    IGNORE_SIGPIPE = 1 << 12
    TRANSACTIONS = 1 << 13
    RESERVED = 1 << 14
    SECURE_CONNECTION = 1 << 15
    MULTI_STATEMENTS = 1 << 16
    MULTI_RESULTS = 1 << 17
    PS_MULTI_RESULTS = 1 << 18
    PLUGIN_AUTH = 1 << 19
    CONNECT_ATTRS = 1 << 20
    LONG_AUTH_DATA = 1 << 21
    EXPIRED_PASSWORDS = 1 << 22
    SESSION_TRACK = 1 << 23


READABLE = (Can.SESSION_TRACK * 2 - 1) & ~int(Can.COMPRESS | Can.LOCAL_FILES | Can.SSL)
"""All that a client is offered. Later flags, and MariaDB's own, change the shape of packets."""
_NEEDED = Can.PROTOCOL_41 | Can.SECURE_CONNECTION


@dataclass(frozen=True)
class Greeting:
    version: bytes
    connection_id: int
    nonce: bytes
    capabilities: int
    collation: int
    status: int
    plugin: bytes

    @classmethod
    def read(cls, payload: bytes) -> Self:
        reader = Reader(payload)
        if reader.integer(1) != _PROTOCOL:
            raise unreachable("its greeting is not MySQL's")
        version, connection_id = reader.terminated(), reader.integer(4)
        nonce, low = reader.take(9)[:8], reader.integer(2)
        collation, status = reader.integer(1), reader.integer(2)
        capabilities = low | reader.integer(2) << 16
        if ~capabilities & int(_NEEDED | Can.PLUGIN_AUTH):
            raise unreachable("it is older than MySQL 5.5")
        nonce_bytes = reader.take(11)[0]
        nonce = (nonce + reader.take(max(13, nonce_bytes - 8)))[:NONCE_BYTES]
        plugin = reader.terminated()
        return cls(version, connection_id, nonce, capabilities, collation, status, plugin)

    def for_client(self) -> bytes:
        offered = integer(self.capabilities & READABLE, 4)
        return b"".join(
            (
                bytes([_PROTOCOL]) + self.version + b"\0" + integer(self.connection_id, 4),
                self.nonce[:8] + b"\0" + offered[:2],
                bytes([self.collation]) + integer(self.status, 2) + offered[2:],
                bytes([NONCE_BYTES + 1]) + bytes(10),
                self.nonce[8:] + b"\0" + self.plugin + b"\0",
            )
        )


@dataclass(frozen=True)
class Login:
    """The server is sent this written anew, so it reads what was recorded."""

    capabilities: int
    max_packet: int
    collation: int
    user: bytes
    proof: bytes = field(repr=False)
    database: bytes = b""
    plugin: bytes = b""
    attributes: bytes = b""

    @classmethod
    def read(cls, payload: bytes, greeting: Greeting) -> Self:
        reader = Reader(payload)
        asked = reader.integer(4)
        _check_asked(asked)
        # Clients name all that they can do, and use what was offered.
        agreed = asked & greeting.capabilities & READABLE | asked & Can.LONG_PASSWORD
        max_packet, collation, _ = reader.integer(4), reader.integer(1), reader.take(23)
        user = reader.terminated()
        proof = reader.take(reader.count() if agreed & Can.LONG_AUTH_DATA else reader.integer(1))
        database = reader.terminated() if agreed & Can.CONNECT_WITH_DB else b""
        plugin = reader.terminated() if agreed & Can.PLUGIN_AUTH else b""
        has_attributes = agreed & Can.CONNECT_ATTRS and reader.has_more
        attributes = reader.take(reader.count()) if has_attributes else b""
        if max(len(user), len(database), len(plugin)) > _MAX_NAME_BYTES:
            raise FatalError(SqlReason.TOO_LARGE, "a name in the login is too long")
        return cls(int(agreed), max_packet, collation, user, proof, database, plugin, attributes)

    def preamble(self, *, uses_tls: bool) -> bytes:
        """By itself, this is the request for TLS."""
        # Without LONG_PASSWORD, MariaDB reads its own flags from the zeros here, and finds none.
        flags = self.capabilities | (Can.SSL if uses_tls else 0)
        return integer(flags, 4) + integer(self.max_packet, 4) + integer(self.collation, 24)

    def for_server(self, *, uses_tls: bool) -> bytes:
        agreed, proof = self.capabilities, self.proof
        return b"".join(
            (
                self.preamble(uses_tls=uses_tls) + self.user + b"\0",
                counted(proof) if agreed & Can.LONG_AUTH_DATA else bytes([len(proof)]) + proof,
                self.database + b"\0" if agreed & Can.CONNECT_WITH_DB else b"",
                self.plugin + b"\0" if agreed & Can.PLUGIN_AUTH else b"",
                counted(self.attributes) if agreed & Can.CONNECT_ATTRS else b"",
            )
        )


def _check_asked(asked: int) -> None:
    if ~asked & int(_NEEDED):
        raise FatalError(SqlReason.NOT_SUPPORTED, "the client is older than MySQL 4.1")
    if asked & Can.SSL:
        text = "turn the client's TLS off: the tunnel is encrypted already"
        raise FatalError(SqlReason.NOT_SUPPORTED, text)
    if asked & Can.COMPRESS:
        raise FatalError(SqlReason.NOT_SUPPORTED, "turn the client's compression off")


def unreachable(why: str) -> FatalError:
    return FatalError(SqlReason.UPSTREAM_UNREACHABLE, f"cannot reach the database: {why}")
