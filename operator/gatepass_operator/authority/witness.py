"""Recording in the authority's chain which other chains exist, and how far each has got.

A chain's own signatures show that it was not changed. Only another's word can show that it was
not cut short or removed, and only the anchor, kept outside Postgres, does so for the witness.
"""

import asyncio
import threading
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path

from cryptography import x509

from gatepass.audit.anchors import ANCHOR_LIMIT, dump_anchor, load_anchor
from gatepass.audit.chain import FORGED, WITNESSED, Checkpoint, Seal
from gatepass.audit.log import AuditLog
from gatepass.audit.reading import latest_seals, reader
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.files import read_file, write_file
from gatepass.logs import get_logger
from gatepass.pki.certificates import CLOCK_SKEW, Role
from gatepass.registry.database import Connection, Database

INTERVAL = 3.0
_TIMEOUT = 5.0
_SKEW = CLOCK_SKEW // timedelta(microseconds=1)

log = get_logger()


class Witness:
    def __init__(
        self,
        database: Database,
        audit: AuditLog,
        authorities: Sequence[x509.Certificate],
        anchor_file: Path | None = None,
    ) -> None:
        self._database = database
        self._audit = audit
        self._authorities = authorities
        self._anchor_file = anchor_file
        self._known: dict[str, int] = {}
        self._forged: set[str] = set()
        self._witnessed_until: int | None = None
        self._has_observed = False
        self._exported: Seal | None = None
        self._exporting = threading.Lock()
        self._observing = asyncio.Lock()

    async def run(self) -> None:
        failure = None
        while True:
            try:
                async with reader(self._database) as connection:
                    while True:
                        await self._observe(connection)
                        failure = None
                        await asyncio.sleep(INTERVAL)
            except GatepassError as error:
                if failure != str(error):
                    log.warning("cannot witness the audit log", reason=str(error))
                failure = str(error)
            await asyncio.sleep(INTERVAL)

    async def observe(self) -> None:
        """Witness each new checkpoint, seal our own chain, and export that seal."""
        async with reader(self._database) as connection:
            await self._observe(connection)

    def export(self) -> None:
        """Write the anchor. The old one stays until our chain has taken over what it proves."""
        with self._exporting:
            seal = self._audit.latest_seal
            if self._anchor_file is not None and seal is not None and self._has_observed:
                write_file(self._anchor_file, dump_anchor([seal]))
                self._exported = seal

    async def _observe(self, connection: Connection) -> None:
        async with self._observing:
            if self._witnessed_until is None:
                self._witnessed_until = self._witness_anchor()
            seals = await latest_seals(connection, self._authorities, self._known, self._denounce)
            for seal in seals:
                if await self._is_news(connection, seal, self._witnessed_until):
                    await self._audit.room(_TIMEOUT)
                    self._witness(seal)
                self._known[seal.chain.id] = seal.checkpoint.seq
            await self._audit.seal(_TIMEOUT)
            self._has_observed = True
            await self._export_if_changed()

    async def _export_if_changed(self) -> None:
        if self._anchor_file is not None and self._audit.latest_seal != self._exported:
            await asyncio.to_thread(self.export)

    async def _denounce(self, forgery: Checkpoint) -> None:
        """Put a forgery on record at once, since whoever made it can also take it away."""
        if forgery.chain not in self._forged:
            await self._audit.room(_TIMEOUT)
            log.error("an audit checkpoint is forged", chain=forgery.chain, seq=forgery.seq)
            self._audit.append(FORGED, {"chain": forgery.chain, "seq": forgery.seq})
            self._forged.add(forgery.chain)
            await self._audit.seal(_TIMEOUT)
            await self._export_if_changed()

    def _witness_anchor(self) -> int:
        """Witness the last run's checkpoint. Returns the time up to which that run saw all."""
        if self._anchor_file is None or not self._anchor_file.exists():
            return 0
        try:
            seals = load_anchor(read_file(self._anchor_file, limit=ANCHOR_LIMIT), self._authorities)
        except InvalidValueError as error:
            log.error(
                "the audit anchor is unusable", path=str(self._anchor_file), reason=str(error)
            )
            self._audit.append("audit.anchor_rejected", {"reason": str(error)})
            return 0
        for seal in seals:
            self._witness(seal)
        return min(seal.chain.opened_at for seal in seals) - _SKEW

    def _witness(self, seal: Seal) -> None:
        self._audit.append(WITNESSED, seal.checkpoint.position.to_details())
        self._known[seal.chain.id] = seal.checkpoint.seq

    async def _is_news(self, connection: Connection, seal: Seal, witnessed_until: int) -> bool:
        name, checkpoint = seal.chain.id, seal.checkpoint
        if name == self._audit.chain:
            return False
        if name not in self._known:
            # Otherwise every start would list again every chain that there has ever been.
            return checkpoint.at >= witnessed_until
        if not name.startswith(Role.AUTHORITY):
            return True
        # Another witness's mere witnessing is no news, or each would answer the other for ever.
        return bool(
            await connection.fetchval(
                """SELECT EXISTS (SELECT FROM gatepass_audit_records
                                  WHERE chain = $1 AND seq > $2 AND seq <= $3 AND event <> $4)""",
                name,
                self._known[name],
                checkpoint.seq,
                WITNESSED,
            )
        )
