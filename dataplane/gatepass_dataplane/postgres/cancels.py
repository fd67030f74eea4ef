"""Cancellation. A client's key is the gateway's own, and the server's never leaves it.

A key works only for the identity that was given it. Whichever replica receives one asks the
others, through the registry, by its digest.
"""

import asyncio
import hashlib
import secrets
import time
from collections import OrderedDict
from collections.abc import Coroutine, Mapping
from contextlib import suppress
from typing import Any, Protocol

from gatepass.logs import get_logger
from gatepass.registry.database import Database, DatabaseUnavailableError, Pool
from gatepass.registry.notices import Channel, Notices
from gatepass.service import wait_for_event
from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane.ledger import Ledger
from gatepass_dataplane.postgres.journal import Journal
from gatepass_dataplane.postgres.messages import INT32
from gatepass_dataplane.postgres.refusals import FatalError

_MAX_KEYS = 100_000
_GRACE_SECONDS = 300.0
_MAX_UNDER_WAY = 1024
_ANSWER_SECONDS = 2.0
_FAREWELL_SECONDS = 1.0

log = get_logger()


class Target(Protocol):
    async def cancel_query(self) -> None: ...


class Cancels:
    def __init__(self, ledger: Ledger, database: Database, notices: Notices) -> None:
        self._ledger = ledger
        self._pool = Pool(database, 1, acquire_timeout=_ANSWER_SECONDS)
        self._live: dict[str, Target] = {}
        self._gone: OrderedDict[str, tuple[float, Mapping[str, object]]] = OrderedDict()
        self._asked: dict[str, asyncio.Event] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        notices.subscribe(Channel.CANCELS, self._on_notice)

    def issue(self, journal: Journal, secret_bytes: int, target: Target) -> tuple[bytes, str]:
        """A key, and the handle with which to retire it."""
        self._prune()
        if len(self._live) >= _MAX_KEYS:
            raise FatalError(SqlReason.BUSY, "the gateway has too many database connections")
        while True:
            key = INT32.pack(1 + secrets.randbelow((1 << 31) - 1)) + secrets.token_bytes(
                secret_bytes
            )
            digest = _digest(journal, key)
            if digest not in self._live and digest not in self._gone:
                self._live[digest] = target
                return key, digest

    def retire(self, handle: str, journal: Journal) -> None:
        del self._live[handle]
        about = {name: journal.fields[name] for name in ("source_identity", "db_service", "tunnel")}
        self._gone[handle] = time.monotonic() + _GRACE_SECONDS, about

    async def receive(self, journal: Journal, key: bytes) -> None:
        """Returns once it has had its effect, so that it cannot hit the client's next query."""
        digest = _digest(journal, key)
        if not await self._act_on(digest) and not await self._ask_others(digest):
            identity = journal.fields["source_identity"]
            self._ledger.repeats.note("db_cancel_unmatched", identity, journal.fields)

    def in_background(self, work: Coroutine[Any, Any, None]) -> None:
        if len(self._tasks) >= _MAX_UNDER_WAY:
            work.close()
            log.error("too many cancellations are under way; dropped one")
            return
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def close(self) -> None:
        try:
            if self._tasks:
                await asyncio.wait(self._tasks, timeout=_FAREWELL_SECONDS)
        finally:
            for task in self._tasks:
                task.cancel()
            self._pool.close()

    async def _act_on(self, digest: str) -> bool:
        self._prune()
        if target := self._live.get(digest):
            await target.cancel_query()
        elif digest in self._gone:
            self._ledger.repeats.note("db_cancel_after_disconnect", digest, self._gone[digest][1])
        else:
            return False
        return True

    async def _ask_others(self, digest: str) -> bool:
        if len(self._asked) >= _MAX_UNDER_WAY:
            return False
        question = secrets.token_hex(8)
        answered = self._asked[question] = asyncio.Event()
        try:
            is_sent = await self._announce(f"{question} {digest}")
            return is_sent and await wait_for_event(answered, _ANSWER_SECONDS)
        finally:
            del self._asked[question]

    def _on_notice(self, payload: str | None) -> None:
        question, _, digest = (payload or "").partition(" ")
        if digest in self._live or digest in self._gone:
            self.in_background(self._answer(question, digest))
        elif not digest and question in self._asked:
            self._asked[question].set()

    async def _answer(self, question: str, digest: str) -> None:
        if await self._act_on(digest):
            await self._announce(question)

    async def _announce(self, payload: str) -> bool:
        for _ in range(2):  # The pool's connection may have been dropped while it idled.
            with suppress(DatabaseUnavailableError, TimeoutError):
                async with asyncio.timeout(_ANSWER_SECONDS), self._pool.connection() as connection:
                    notify = "SELECT pg_notify($1, $2)"
                    await connection.execute(notify, Channel.CANCELS.value, f"={payload}")
                    return True
        log.error("cannot tell the other gateways of a cancellation")
        return False

    def _prune(self) -> None:
        gone, now = self._gone, time.monotonic()
        while gone and (
            next(iter(gone.values()))[0] <= now or len(gone) + len(self._live) >= _MAX_KEYS
        ):
            gone.popitem(last=False)


def _digest(journal: Journal, key: bytes) -> str:
    about = journal.fields["source_identity"], journal.fields["db_service"], key
    return hashlib.sha256(repr(about).encode()).hexdigest()
