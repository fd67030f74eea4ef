"""Hearing of changes through LISTEN. A notice is a hint to read again, and never a fact."""

import asyncio
from collections.abc import Callable, Mapping
from enum import StrEnum

from gatepass.logs import get_logger
from gatepass.registry.database import Connection, Database, DatabaseUnavailableError
from gatepass.service import wait_for_event

_HEARTBEAT_SECONDS = 1.0
_HEARTBEAT_DEADLINE_SECONDS = 3.0
_RETRY_SECONDS = 0.5

log = get_logger()


class Channel(StrEnum):
    SUBJECTS = "gatepass_subjects"
    """The identity whose rows changed."""
    ROWS = "gatepass_rows"
    """The id of a changed row that the control plane owns."""
    KEYS = "gatepass_keys"
    """Signing keys or delegations changed."""
    ENROLMENTS = "gatepass_enrolments"
    APPROVALS = "gatepass_approvals"
    """The id of a request that has a new decision."""
    CANCELS = "gatepass_cancels"
    """Between gateways: a query's cancellation, which any of them may have received."""
    CONNECTORS = "gatepass_connectors"
    """Between gateways: which of them holds a connector has changed."""


Handler = Callable[[str | None], None]
"""Gets the name of what changed, or None if anything may have."""


class Notices:
    """Keeps one listening connection. With no handlers, it only tells whether Postgres answers."""

    def __init__(self, database: Database, handlers: Mapping[Channel, Handler]) -> None:
        self._database = database
        self._handlers = dict(handlers)
        self.connected = asyncio.Event()

    def subscribe(self, channel: Channel, handler: Handler) -> None:
        """Call it before `run`."""
        self._handlers[channel] = handler

    async def run(self) -> None:
        while True:
            try:
                async with self._database.connection() as connection:
                    await self._listen(connection)
            except DatabaseUnavailableError as error:
                if self.connected.is_set():
                    log.error("lost the registry; reconnecting", error=str(error))
            self.connected.clear()
            await asyncio.sleep(_RETRY_SECONDS)

    async def _listen(self, connection: Connection) -> None:
        closed = asyncio.Event()
        connection.add_termination_listener(lambda _: closed.set())
        for channel in self._handlers:
            await connection.add_listener(channel, self._deliver)
        # Whatever changed while nobody listened is unknown.
        for handler in self._handlers.values():
            handler(None)
        self.connected.set()
        while True:
            await wait_for_event(closed, _HEARTBEAT_SECONDS)
            await connection.execute("SELECT", timeout=_HEARTBEAT_DEADLINE_SECONDS)

    def _deliver(self, _connection: object, _pid: int, channel: str, payload: object) -> None:
        text = str(payload)
        self._handlers[Channel(channel)](text[1:] if text.startswith("=") else None)
