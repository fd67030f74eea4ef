"""Connections to Postgres, each with a deadline and no more rights than its role needs."""

import asyncio
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, TypeAlias

import asyncpg

from gatepass.errors import GatepassError
from gatepass.logs import hide_passwords

if TYPE_CHECKING:
    Connection: TypeAlias = asyncpg.Connection[asyncpg.Record]
else:
    Connection = asyncpg.Connection

DATABASE_ERRORS = (
    asyncpg.PostgresError,
    asyncpg.InterfaceError,
    asyncpg.InternalClientError,
    OSError,
)
"""All that a query can raise when the server is down, slow or refuses. Timeouts are OSErrors."""
_PORT = re.compile(r"(?::|port=)([0-9]{5,20})(?=[/,?&]|$)")


class DatabaseRole(StrEnum):
    """The groups that the migrations create."""

    GATEWAY = "gatepass_gateway"
    """Reads the registry, and appends to the audit log."""
    CONTROL = "gatepass_control"
    """Writes the registry, and appends to the audit log and reads it."""
    AUDITOR = "gatepass_auditor"
    """Reads both, and writes nothing."""


class DatabaseUnavailableError(GatepassError):
    """Postgres could not be reached, or did not answer in time."""


@dataclass(frozen=True)
class Database:
    url: str = field(repr=False)
    role: DatabaseRole | None = None
    """Drop to this role on connecting, for a login that has more rights than the job needs."""
    connect_timeout: float = 5.0
    query_timeout: float = 30.0

    async def connect(self) -> Connection:
        # GMT is built in. A server knows "UTC" only if its machine has the time zone files.
        settings = {"application_name": str(self.role or "gatepass"), "TimeZone": "GMT"}
        if self.role is not None:
            settings["role"] = self.role.value
        try:
            # The event loop would wrap such a port round, and send the password elsewhere.
            if any(int(port) > 65535 for port in _PORT.findall(self.url.rpartition("@")[2])):
                raise ValueError
            return await asyncpg.connect(
                self.url,
                timeout=self.connect_timeout,
                command_timeout=self.query_timeout,
                server_settings=settings,
            )
        except ValueError:
            # The library's message may quote a piece of the password.
            raise GatepassError(
                "the database URL is malformed; write postgresql://user:password@host:port/name, "
                "with special characters percent-encoded"
            ) from None
        except DATABASE_ERRORS as error:
            raise DatabaseUnavailableError(
                f"cannot connect to Postgres: {describe(error)}"
            ) from None

    @asynccontextmanager
    async def connection(self) -> AsyncIterator[Connection]:
        """One connection for one job. Its errors come out as `DatabaseUnavailableError`."""
        connection = await self.connect()
        try:
            yield connection
        except DATABASE_ERRORS as error:
            raise DatabaseUnavailableError(f"Postgres: {describe(error)}") from None
        finally:
            connection.terminate()


class Pool:
    """Up to `size` connections, opened on demand. One that has seen an error is never reused.

    asyncpg's own pool resets a connection on release, which doubles the round trips of a lookup
    and waits on a server that has stopped answering.
    """

    def __init__(self, database: Database, size: int, acquire_timeout: float = 1.0) -> None:
        self._database = database
        self._acquire_timeout = acquire_timeout
        self._slots = asyncio.Semaphore(size)
        self._idle: list[Connection] = []

    @asynccontextmanager
    async def connection(self) -> AsyncIterator[Connection]:
        try:
            async with asyncio.timeout(self._acquire_timeout):
                await self._slots.acquire()
        except TimeoutError:
            raise DatabaseUnavailableError("every connection to Postgres is busy") from None
        connection = None
        try:
            connection = self._take_idle() or await self._database.connect()
            yield connection
            self._idle.append(connection)
            connection = None
        except DATABASE_ERRORS as error:
            raise DatabaseUnavailableError(f"Postgres: {describe(error)}") from None
        finally:
            self._slots.release()
            if connection is not None:
                connection.terminate()

    def close(self) -> None:
        while self._idle:
            self._idle.pop().terminate()

    def _take_idle(self) -> Connection | None:
        while self._idle:
            if not (connection := self._idle.pop()).is_closed():
                return connection
        return None


def describe(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "no answer in time"
    return hide_passwords(str(error)) or type(error).__name__
