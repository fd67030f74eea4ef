"""Deciding for as long as a tunnel lives.

A tunnel holds its case from before the first decision until it has closed, so no change can slip
between the check and the use. Notices make a change prompt; polling makes it certain.
"""

import asyncio
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Protocol, Self

from gatepass.logs import get_logger
from gatepass.permissions.bundle import Bundle, GatewaySettings
from gatepass.permissions.decision import Allow, Deny, Evidence, Question, Verdict, decide
from gatepass.permissions.reasons import Check, Reason
from gatepass.registry.database import Database, DatabaseRole, DatabaseUnavailableError, Pool
from gatepass.registry.lookup import read_evidence
from gatepass.registry.notices import Channel, Notices
from gatepass.service import background, wait_for_event
from gatepass.times import utc_now

_TICK_SECONDS = 0.2
_POLL_SECONDS_WITHOUT_NOTICES = 0.25
_POLL_SECONDS = 5.0
_SECOND_LOOK_SECONDS = 0.4
_QUESTIONS_PER_QUERY = 200
_MAX_IDLE_CASES = 10_000
_NEVER = float("-inf")
_UNAVAILABLE = Deny(Reason.REGISTRY_UNAVAILABLE)

log = get_logger()


class Holder(Protocol):
    def reconsider(self, verdict: Verdict) -> None:
        """The verdict has changed. End the tunnel unless this one still covers it."""


@dataclass(eq=False, slots=True)
class Case:
    """One question, with its latest answer. Times are monotonic."""

    question: Question
    holders: set[Holder] = field(default_factory=set)
    evidence: Evidence | None = None
    verdict: Verdict = _UNAVAILABLE
    bundle: Bundle | None = None
    """The one that the verdict was reached under."""
    read_at: float = _NEVER
    noticed_at: float = _NEVER


@dataclass(frozen=True)
class RegistryAccess:
    database: Database
    connections: int = 5
    acquire_timeout: float = 1.0

    @classmethod
    def for_gateway(cls, url: str) -> Self:
        return cls(Database(url, DatabaseRole.GATEWAY, connect_timeout=3.0, query_timeout=3.0))


class Authorizer:
    """Without a bundle this is SL5's mode: no notices, no cache, and the database's clock."""

    def __init__(self, registry: RegistryAccess, policy: Bundle | GatewaySettings) -> None:
        database, size, timeout = registry.database, registry.connections, registry.acquire_timeout
        self._admissions = Pool(database, max(1, size - 1), timeout)
        # A connection of its own, so that a flood of callers cannot delay a revocation.
        self._rechecks = Pool(database, 1, timeout) if size > 1 else self._admissions
        self.notices = Notices(
            database, {Channel.SUBJECTS: self._notice, Channel.KEYS: self._notice}
        )
        self._cases: dict[Question, Case] = {}
        self._cases_by_identity: dict[str, set[Case]] = {}
        self._noticed = asyncio.Event()
        self._bundle_changed = asyncio.Event()
        self._clock_offset = timedelta()
        self._answered_at = _NEVER
        self.bundle = policy if isinstance(policy, Bundle) else None
        self.settings = policy.settings if isinstance(policy, Bundle) else policy

    @property
    def is_registry_up(self) -> bool:
        if self.bundle is None:
            return time.monotonic() - self._answered_at < _POLL_SECONDS
        return self.notices.connected.is_set()

    def use(self, bundle: Bundle) -> None:
        self.bundle, self.settings = bundle, bundle.settings
        self._bundle_changed.set()

    def hold(self, question: Question, holder: Holder) -> Case:
        if (case := self._cases.get(question)) is None:
            case = self._cases[question] = Case(question)
            self._cases_by_identity.setdefault(question.subject.identity, set()).add(case)
        case.holders.add(holder)
        return case

    def release(self, case: Case, holder: Holder) -> None:
        case.holders.remove(holder)
        if not case.holders and (
            isinstance(case.verdict, Deny) or len(self._cases) > _MAX_IDLE_CASES
        ):
            self._forget(case)

    async def admit(self, case: Case) -> Verdict:
        """The verdict for a new tunnel. Only an Allow is ever answered from memory."""
        if not (self._is_fresh(case) and self._still_stands(case, self._now())):
            try:
                await self._read([case], self._admissions)
            except DatabaseUnavailableError as error:
                log.warning("cannot read the registry", error=str(error))
                return _UNAVAILABLE
        return case.verdict

    async def run(self) -> None:
        follow = self.notices.run() if self.bundle else self._ping_forever()
        try:
            async with background(follow, self._reread_forever()):
                await self._watch_the_clock_forever()
        finally:
            self._admissions.close()
            self._rechecks.close()

    def _now(self) -> datetime:
        return utc_now() + self._clock_offset

    @property
    def _poll_seconds(self) -> float:
        if not self.notices.connected.is_set():
            return _POLL_SECONDS_WITHOUT_NOTICES
        return min(_POLL_SECONDS, self.settings.max_staleness.total_seconds() / 10)

    def _is_fresh(self, case: Case) -> bool:
        return self.notices.connected.is_set() and not self._is_due(
            case, time.monotonic() - self._poll_seconds
        )

    @staticmethod
    def _is_due(case: Case, oldest: float) -> bool:
        return case.read_at <= case.noticed_at or case.read_at < oldest

    def _still_stands(self, case: Case, now: datetime) -> bool:
        verdict = case.verdict
        return isinstance(verdict, Allow) and case.bundle is self.bundle and now < verdict.until

    def _notice(self, identity: str | None) -> None:
        now = time.monotonic()
        for case in (
            self._cases.values() if identity is None else self._cases_by_identity.get(identity, ())
        ):
            case.noticed_at = now
            self._noticed.set()

    async def _read(self, cases: Sequence[Case], pool: Pool) -> None:
        async with pool.connection() as connection:
            started = time.monotonic()
            questions = [case.question for case in cases]
            found, database_time = await read_evidence(
                connection, questions, sl5_only=self.bundle is None
            )
        if self.bundle is None:
            # With a bundle we keep our own time: the database's owner could stop its clock.
            self._clock_offset = database_time - utc_now()
        now = self._now()
        for case, evidence in zip(cases, found, strict=True):
            if started < case.read_at:
                continue  # a later read overtook this one
            if evidence != case.evidence or not self._still_stands(case, now):
                verdict = decide(case.question, evidence, self.bundle, now)
                if self._still_stands(case, now) and _awaits_bundle(case.verdict, verdict):
                    continue  # what we hold goes on ageing, so `maxStaleness` bounds the wait
                case.evidence = evidence
                self._announce(case, verdict)
            case.read_at = started

    async def _reread(self, cases: Sequence[Case]) -> None:
        for start in range(0, len(cases), _QUESTIONS_PER_QUERY):
            await self._read(cases[start : start + _QUESTIONS_PER_QUERY], self._rechecks)

    def _announce(self, case: Case, verdict: Verdict) -> None:
        case.verdict, case.bundle = verdict, self.bundle
        for holder in list(case.holders):
            holder.reconsider(verdict)

    def _allowed_and_held(self) -> Iterable[Case]:
        return (
            case
            for case in self._cases.values()
            if case.holders and isinstance(case.verdict, Allow)
        )

    async def _reread_forever(self) -> None:
        while True:
            await wait_for_event(self._noticed, _TICK_SECONDS)
            self._noticed.clear()
            oldest = time.monotonic() - self._poll_seconds
            due = [case for case in self._cases.values() if self._is_due(case, oldest)]
            for case in due:
                if not case.holders:
                    self._forget(case)
            held = [case for case in due if case.holders and isinstance(case.verdict, Allow)]
            try:
                await self._reread(sorted(held, key=lambda case: case.noticed_at < case.read_at))
            except DatabaseUnavailableError:
                await asyncio.sleep(_TICK_SECONDS)

    async def _watch_the_clock_forever(self) -> None:
        """Expiry, staleness and a new bundle take effect whether or not Postgres answers."""
        while True:
            await wait_for_event(self._bundle_changed, _TICK_SECONDS)
            self._bundle_changed.clear()
            now = self._now()
            too_old = time.monotonic() - self.settings.max_staleness.total_seconds()
            for case in [case for case in self._allowed_and_held() if case.read_at < too_old]:
                self._announce(case, _UNAVAILABLE)
            doubted = [
                case for case in self._allowed_and_held() if not self._still_stands(case, now)
            ]
            # A lease's successor may be in the registry, with its notice still on the way.
            with suppress(DatabaseUnavailableError, TimeoutError):
                async with asyncio.timeout(_SECOND_LOOK_SECONDS):
                    await self._reread(await self._decide_again(doubted, only_allows=True))
            await self._decide_again(doubted, only_allows=False)

    async def _decide_again(self, cases: Sequence[Case], *, only_allows: bool) -> list[Case]:
        """Decide on the evidence in hand, and return the cases whose denial was held back."""
        held_back = []
        for index, case in enumerate(cases, 1):
            now = self._now()
            if (
                case.evidence
                and isinstance(case.verdict, Allow)
                and not self._still_stands(case, now)
            ):
                verdict = decide(case.question, case.evidence, self.bundle, now)
                if only_allows and _lost(case.verdict, verdict):
                    held_back.append(case)
                else:
                    self._announce(case, verdict)
            if index % _QUESTIONS_PER_QUERY == 0:
                await asyncio.sleep(0)  # let traffic through
        return held_back

    async def _ping_forever(self) -> None:
        while True:
            with suppress(DatabaseUnavailableError):
                async with self._rechecks.connection() as connection:
                    await connection.execute("SELECT")
                self._answered_at = time.monotonic()
            await asyncio.sleep(1)

    def _forget(self, case: Case) -> None:
        identity = case.question.subject.identity
        del self._cases[case.question]
        self._cases_by_identity[identity].remove(case)
        if not self._cases_by_identity[identity]:
            del self._cases_by_identity[identity]


def _lost(old: Allow, new: Verdict) -> set[str]:
    """The rows that no longer grant. Those that remain may be for other subjects."""
    kept = new.grants if isinstance(new, Allow) else ()
    return {each.row.permission_id for each in old.grants}.difference(
        each.row.permission_id for each in kept
    )


def _awaits_bundle(old: Verdict, new: Verdict) -> bool:
    """Whether a row that grants has been replaced by one whose bundle may still be on its way."""
    if not isinstance(old, Allow):
        return False
    lost = _lost(old, new)
    if isinstance(new, Deny):
        return new.reason.check is Check.BUNDLE and new.permission_id in lost
    awaited = {each.permission_id for each in new.denials if each.reason.check is Check.BUNDLE}
    return bool(lost) and lost <= awaited
