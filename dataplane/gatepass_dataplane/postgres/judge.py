"""Rulings on one connection's texts: reading them, looking their names up, and remembering both.

Names are looked up on the client's own connection, where they mean just what they will mean to
its statement: under its role and search path, with its temporary tables and uncommitted DDL.
"""

import asyncio
import secrets
import time
from collections.abc import Collection, Mapping, Sequence

from gatepass.sql import catalog
from gatepass.sql.catalog import Entry, Name
from gatepass.sql.effects import Statement
from gatepass.sql.judging import Judgement, judge, judge_function_call, names_in
from gatepass.sql.policy import Policy
from gatepass.sql.shapes import shape_of
from gatepass.sql.verdicts import SqlReason
from gatepass_dataplane.postgres import encodings, messages
from gatepass_dataplane.postgres.analyst import Analyst, TooComplexError
from gatepass_dataplane.postgres.journal import Journal
from gatepass_dataplane.postgres.pipeline import Pipeline
from gatepass_dataplane.postgres.refusals import FatalError, RefusedError
from gatepass_dataplane.postgres.rulings import Ruling, Source

CATALOG_SECONDS = 1.0
"""How long another session's DDL can go unnoticed."""
_NAMES_PER_LOOKUP = 500
_MAX_NAMES = 20_000
_CACHED_TEXT_BYTES = 1 << 13
_CACHE_BYTES = 1 << 17
_ENTRY_BYTES = 512
_INLINE_BYTES = 1 << 14
_INLINE_USES = 2_000


async def read_text(analyst: Analyst, policy: Policy, raw: bytes, text: str, codec: str) -> Source:
    try:
        return Source(raw, text, codec, tuple(await analyst.classify(text, policy.spec.dialect)))
    except TooComplexError as error:
        raise RefusedError(SqlReason.TOO_COMPLEX, str(error)) from None


class Judge:
    def __init__(
        self, policy: Policy, analyst: Analyst, pipeline: Pipeline, journal: Journal
    ) -> None:
        self.policy = policy
        self.generation = 0
        """A ruling holds for as long as this is its own."""
        self.is_revertible = False
        """The open transaction has changed what names mean, so its end changes that again."""
        self._lasts_for_batch = False
        """Names were looked up inside a transaction that the next Sync may end."""
        self._may_have_news = False
        """A setting may have changed, which the server reports only after the next Sync."""
        self._analyst, self._pipeline, self._journal = analyst, pipeline, journal
        self._epoch = 0
        self._own_name = f"gatepass_{secrets.token_hex(8)}".encode()
        self._catalog: dict[Name, Entry] = {}
        self._by_text: dict[bytes, Ruling] = {}
        self._by_shape: dict[bytes, Ruling] = {}
        self._sources: dict[bytes, Source] = {}
        self._ruled_bytes = self._read_bytes = 0
        self._expiry: asyncio.TimerHandle | None = None

    def recall(self, raw: bytes) -> Ruling | None:
        ruling = self._by_text.get(raw)
        if ruling is None:
            if self._by_shape and len(raw) <= _CACHED_TEXT_BYTES and encodings.is_plain(raw):
                return self._by_shape.get(shape_of(raw) or b"")
            return None
        return ruling if encodings.is_plain(raw) or self._pipeline.is_at_rest else None

    def is_recent(self, ruling: Ruling) -> bool:
        """Like having our generation, but never cut short by the age of other rulings."""
        return ruling.epoch == self._epoch and time.monotonic() - ruling.made_at < CATALOG_SECONDS

    def use(self, policy: Policy) -> None:
        self.policy = policy
        self.forget()

    def forget(self) -> None:
        self._epoch += 1
        self._lasts_for_batch = False
        self._expire()

    def end_batch(self) -> None:
        self._may_have_news = False
        if self._lasts_for_batch:
            self.forget()

    def sent(self, ruling: Ruling) -> None:
        if ruling.unsettles or (ruling.has_boundary and self.is_revertible):
            self.is_revertible = self._may_have_news = True
            self.forget()

    def lacks_names(self, source: Source) -> bool:
        return any(name not in self._catalog for name in self._names(source, {}))

    async def read(self, raw: bytes) -> Source:
        if not encodings.is_plain(raw):
            return await read_text(self._analyst, self.policy, raw, *await self._decode(raw))
        if (source := self._sources.get(raw)) is None:
            source = await read_text(self._analyst, self.policy, raw, raw.decode(), "ascii")
            if len(raw) <= _CACHED_TEXT_BYTES:
                if self._read_bytes > _CACHE_BYTES:
                    self._sources, self._read_bytes = {}, 0
                self._sources[raw] = source
                self._read_bytes += len(raw) + _ENTRY_BYTES
        return source

    async def rule(self, source: Source, prepared: Mapping[str, Statement]) -> Ruling:
        if (ruling := self._by_text.get(source.raw)) and ruling.source is source:
            return ruling
        names = self._names(source, prepared)
        if any(name not in self._catalog for name in names):
            await self._pipeline.drain()
        generation, epoch = self.generation, self._epoch
        entries = await self._entries(names)
        policy = self.policy
        if _is_laborious(source, entries, prepared):
            judgement = await asyncio.to_thread(self._judge, source, policy, entries, prepared)
        else:
            judgement = self._judge(source, policy, entries, prepared)
        ruling = Ruling(source, judgement, policy)
        ruling.entries = self._journal.entries(ruling)
        ruling.is_routine &= not self._journal.is_strict
        ruling.generation, ruling.epoch = generation, epoch
        if generation == self.generation:
            self._expire_soon()
        return ruling

    def keep(self, ruling: Ruling) -> None:
        """For the next time that its text is sent. It must be a ruling on all of that text."""
        raw = ruling.source.raw
        is_current = ruling.generation == self.generation and raw not in self._by_text
        if not is_current or ruling.is_stateful or len(raw) > _CACHED_TEXT_BYTES:
            return
        if self._ruled_bytes > _CACHE_BYTES:
            self._by_text, self._by_shape, self._ruled_bytes = {}, {}, 0
        self._ruled_bytes += len(raw) + _ENTRY_BYTES
        self._by_text[raw] = ruling
        if ruling.holds_for_its_shape and encodings.is_plain(raw) and (shape := shape_of(raw)):
            self._by_shape[shape] = ruling

    async def discard_plans(self) -> None:
        await self._run_own("DISCARD PLANS")

    def _judge(
        self,
        source: Source,
        policy: Policy,
        entries: Mapping[Name, Entry],
        prepared: Mapping[str, Statement],
    ) -> Judgement:
        found = entries if policy.spec.dialect.has_catalog else None
        if source.function is not None:
            return judge_function_call(source.function, policy, found)
        return judge(
            source.text,
            source.statements,
            policy,
            found,
            prepared,
            live=True,
            revertible=self.is_revertible,
        )

    def _names(self, source: Source, prepared: Mapping[str, Statement]) -> Collection[Name]:
        if not self.policy.spec.dialect.has_catalog:
            return ()
        if source.function is not None:
            return [catalog.function_name(source.function)]
        names = names_in(source.statements, prepared)
        if len(names) > _MAX_NAMES:
            text = f"the statement names more than {_MAX_NAMES:,} objects"
            raise RefusedError(SqlReason.TOO_COMPLEX, text)
        return names

    async def _entries(self, names: Collection[Name]) -> dict[Name, Entry]:
        entries = {name: self._catalog[name] for name in names if name in self._catalog}
        missing = [name for name in names if name not in entries]
        for start in range(0, len(missing), _NAMES_PER_LOOKUP):
            entries |= (await self._look_up(missing[start : start + _NAMES_PER_LOOKUP])).entries
        if missing:
            if len(self._catalog) > _MAX_NAMES:
                self._catalog = {}
            self._catalog |= {name: entries[name] for name in missing if name in entries}
            self._expire_soon()
        return entries

    async def _run_own(self, sql: str, *values: bytes) -> bytes:
        """Its one value, if it gives one. Its error becomes that of the client's statement."""
        pipeline, name = self._pipeline, self._own_name
        closing = messages.close(messages.PORTAL, name), messages.close(messages.STATEMENT, name)
        own = [
            *closing,  # One that failed has left them behind.
            messages.parse(name, sql.encode()),
            messages.bind(name, name, values),
            messages.execute(name),
            *closing,
        ]
        # A Sync would commit what the client has sent so far. Otherwise it ends our transaction,
        # which leaves the client free to begin its own as it likes.
        is_inside = pipeline.has_work
        aside = await pipeline.aside(own if is_inside else [*own, messages.SYNC])
        if aside.error is not None:
            text = aside.error.get("M", "the catalog cannot be read")
            hint = "This happened as Gatepass looked up the statement's names."
            code = aside.error.get("C", "")
            raise RefusedError(SqlReason.LOOKUP_FAILED, text, hint=hint, sqlstate=code)
        self._lasts_for_batch |= is_inside
        return aside.row

    async def _look_up(self, names: Sequence[Name]) -> catalog.Lookup:
        # Answers are kept for a while, in which an agent's second connection could drop a table.
        argument = catalog.lookup_argument(names, hidden=self.policy.lets_names_be_uncovered)
        answer = await self._run_own(catalog.LOOKUP, argument)
        try:
            found = catalog.read_lookup(names, answer)
        except catalog.UnreadableLookupError as error:
            raise RefusedError(SqlReason.LOOKUP_FAILED, str(error)) from None
        if self.policy.is_read_only and not found.read_only_by_default:
            raise no_longer_read_only()
        return found

    async def _decode(self, raw: bytes) -> tuple[str, str]:
        pipeline = self._pipeline
        await pipeline.drain()
        settings = pipeline.settings
        encoding = settings["client_encoding"]
        conforming = settings["standard_conforming_strings"] == "on"
        if pipeline.has_work:
            # What has run since the last Sync may have changed either, and not yet said so.
            if self.policy.spec.dialect.has_catalog:
                found = await self._look_up(())
                encoding, conforming = found.client_encoding, found.standard_conforming_strings
            elif self._may_have_news:
                raise encodings.unreadable("it is not plain ASCII, and no Sync followed a SET")
        server_encoding = settings["server_encoding"]
        return encodings.decode(raw, encoding, server_encoding, conforming_strings=conforming)

    def _expire_soon(self) -> None:
        if self._expiry is None:
            self._expiry = asyncio.get_running_loop().call_later(CATALOG_SECONDS, self._expire)

    def _expire(self) -> None:
        if self._expiry is not None:
            self._expiry.cancel()
        self.generation += 1
        self._expiry, self._ruled_bytes = None, 0
        self._catalog, self._by_text, self._by_shape = {}, {}, {}


def _is_laborious(
    source: Source, entries: Mapping[Name, Entry], prepared: Mapping[str, Statement]
) -> bool:
    """Even a short text is, if it executes long ones or its names reach far."""
    uses = sum(len(entry.reached) + len(entry.functions) for entry in entries.values())
    uses += sum(each.uses for each in prepared.values())
    return len(source.raw) > _INLINE_BYTES or uses * len(source.statements) > _INLINE_USES


def no_longer_read_only() -> FatalError:
    text = "the database is read-only, and this session's transactions no longer are"
    return FatalError(SqlReason.READ_ONLY, text)
