"""The export itself: read a page, deliver it, and only then move the cursor."""

import asyncio
from collections.abc import Sequence
from itertools import count

from cryptography import x509

from gatepass.audit.chain import PRUNED, Position, Record, Writer, now_micros, writer_of
from gatepass.audit.details import decode_details
from gatepass.audit.export.cursor import Cursor
from gatepass.audit.export.events import GAP, Event
from gatepass.audit.export.sinks import Sink, SinkUnavailableError
from gatepass.audit.reading import latest_seals, reader
from gatepass.audit.rows import as_chain, as_checkpoint, as_record
from gatepass.logs import get_logger
from gatepass.registry.database import Connection, Database, DatabaseUnavailableError

PAUSES: Sequence[float] = (0.25, 1, 2, 4, 8)
"""Between attempts. A follower waits for its sink without end, with the last of them."""
_POLL_SECONDS = 0.5
_PAGE_RECORDS = 500
_PAGE_BYTES = 512 << 10

_STARTS = """
    SELECT id, format, opened_at, certificate, first.* FROM gatepass_audit_chains,
    LATERAL (SELECT chain, seq, hash, at, closed, signature FROM gatepass_audit_checkpoints
             WHERE chain = id ORDER BY seq LIMIT 1) AS first
    WHERE first.seq > 0 AND NOT EXISTS (
        SELECT FROM gatepass_audit_records WHERE chain = id AND seq BETWEEN 1 AND first.seq)"""
# Each pruning has a short chain of its own, found by its end so that the others need not be read.
_CUTS = """
    WITH prunings AS MATERIALIZED (
        SELECT id FROM gatepass_audit_chains WHERE id LIKE 'authority-%' AND 'audit.pruned' IN (
            SELECT event FROM gatepass_audit_records WHERE chain = id ORDER BY seq DESC LIMIT 2))
    SELECT details FROM gatepass_audit_records
    WHERE chain = ANY (ARRAY(SELECT id FROM prunings)) AND event = $1"""
# A chain that was pruned whole has a checkpoint left to show how long it was.
_ENDS = """
    SELECT id, greatest((SELECT max(seq) FROM gatepass_audit_records WHERE chain = id),
                        (SELECT max(seq) FROM gatepass_audit_checkpoints WHERE chain = id), 0)
    FROM gatepass_audit_chains ORDER BY opened_at, id"""
_PAGE = """
    SELECT chain, seq, at, event, details, hash FROM (
        SELECT *, sum(octet_length(details)) OVER (ORDER BY seq ROWS BETWEEN UNBOUNDED PRECEDING
                                                   AND 1 PRECEDING) AS earlier
        FROM gatepass_audit_records WHERE chain = $1 AND seq > $2 ORDER BY seq LIMIT $3) AS page
    WHERE coalesce(earlier, 0) < $4 ORDER BY seq"""

log = get_logger()


class Export:
    def __init__(
        self,
        database: Database,
        authorities: Sequence[x509.Certificate],
        cursor: Cursor,
        sink: Sink,
        *,
        follow: bool = False,
    ) -> None:
        self._database, self._authorities = database, authorities
        self._cursor, self._sink, self._follow = cursor, sink, follow
        self._positions = {} if cursor.positions is None else cursor.positions
        self._reported: set[tuple[str, str]] = set()
        self._failures = 0
        self.is_whole = True
        """False once records were found missing."""

    async def run(self) -> None:
        """Until all that was stored at the start is delivered or, following, until cancelled."""
        while True:
            try:
                async with reader(self._database) as connection:
                    await self._begin(connection)
                    await self._catch_up(connection)
                    while self._follow:
                        await asyncio.sleep(_POLL_SECONDS)
                        await self._catch_up(connection)
                return
            except DatabaseUnavailableError as error:
                if self._failures == len(PAUSES):
                    raise
                log.warning("cannot read the audit log; trying again", error=str(error))
                await asyncio.sleep(PAUSES[self._failures])
                self._failures += 1

    async def _begin(self, connection: Connection) -> None:
        """What was pruned before an export's first run is no loss of that export's."""
        if self._cursor.positions is None:
            self._positions = await _pruned(connection, self._authorities)
            self._cursor.positions = self._positions
            self._cursor.save()

    async def _catch_up(self, connection: Connection) -> None:
        ends: dict[str, int] = {row[0]: row[1] for row in await connection.fetch(_ENDS)}
        for chain, seq in self._positions.items():
            if ends.get(chain, 0) < seq:
                self._report_once("the log has lost records that were exported", chain, seq)
        for chain, end in ends.items():
            while (seq := self._positions.get(chain, 0)) < end:
                if page := _unbroken(await _page(connection, chain, seq), seq):
                    events = [*filter(None, map(self._cursor.selection.take, page))]
                    await self._advance(chain, page[-1].seq, events)
                elif not await self._cross_hole(connection, chain, seq, ends):
                    break
        self._failures = 0

    async def _cross_hole(
        self, connection: Connection, chain: str, seq: int, ends: dict[str, int]
    ) -> bool:
        """Only as far as the chain's writer has signed. Were a planted row with a high number
        enough to move the cursor, it would hide all the real ones that are yet to come."""
        seals = await latest_seals(connection, self._authorities, ends | {chain: seq})
        signed = max((s.checkpoint.seq for s in seals if s.chain.id == chain), default=seq)
        page = await _page(connection, chain, seq)  # The writer may have got there meanwhile.
        if _unbroken(page, seq):
            return True
        if signed == seq:
            self._report_once("rows that no trusted checkpoint covers follow a hole", chain, seq)
            return False
        first, last = seq + 1, min(signed, page[0].seq - 1) if page else signed
        lost = {"chain": chain, "first": first, "last": last, "records": last - seq}
        log.error("records were pruned or deleted before they were exported", **lost)
        self.is_whole = False
        gap = Event(f"{chain}:{first}-{last}", now_micros(), GAP, lost)
        await self._advance(chain, last, [gap])
        return True

    def _report_once(self, problem: str, chain: str, seq: int) -> None:
        self.is_whole = False
        if (problem, chain) not in self._reported:
            self._reported.add((problem, chain))
            log.error(f"{problem}; run `gatepass audit verify`", chain=chain, position=seq)

    async def _advance(self, chain: str, seq: int, events: Sequence[Event]) -> None:
        if events:
            await self._deliver(events)
        self._positions[chain], self._failures = seq, 0
        self._cursor.save()

    async def _deliver(self, events: Sequence[Event]) -> None:
        for attempt in count():
            try:
                await self._sink.deliver(events)
                return
            except SinkUnavailableError as error:
                if attempt == len(PAUSES) and not self._follow:
                    raise
                log.warning("cannot deliver; trying again", error=str(error))
                await asyncio.sleep(PAUSES[min(attempt, len(PAUSES) - 1)])


async def _pruned(
    connection: Connection, authorities: Sequence[x509.Certificate]
) -> dict[str, int]:
    """Where chains start, if a pruning says so and their writers signed that place."""
    rows, starts = await connection.fetch(_STARTS), {}
    cuts = {
        Position.from_details(decode_details(details or ""))
        for (details,) in await connection.fetch(_CUTS, PRUNED)
    }
    for row in rows:
        writer, first = writer_of(as_chain(row[:4]), authorities), as_checkpoint(row[4:])
        if first.position in cuts and isinstance(writer, Writer) and writer.has_signed(first):
            starts[first.chain] = first.seq
    return starts


async def _page(connection: Connection, chain: str, after: int) -> list[Record]:
    rows = await connection.fetch(_PAGE, chain, after, _PAGE_RECORDS, _PAGE_BYTES)
    return [*map(as_record, rows)]


def _unbroken(page: Sequence[Record], after: int) -> list[Record]:
    return [record for seq, record in enumerate(page, after + 1) if record.seq == seq]
