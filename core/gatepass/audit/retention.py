"""Pruning on a schedule."""

import asyncio
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path

from cryptography import x509

from gatepass.audit.anchors import ANCHOR_LIMIT, load_anchor
from gatepass.audit.chain import Seal
from gatepass.audit.pruning import prune
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.files import read_file
from gatepass.logs import get_logger
from gatepass.pki.certificates import Role
from gatepass.pki.keyring import Keyring
from gatepass.registry.database import Database
from gatepass.resources.fields import parse_duration
from gatepass.times import utc_now

BY = "retention"
"""Who `audit.pruned` says gave the order."""
SHORTEST = timedelta(days=1)
_ROUND_SECONDS = 24 * 3600.0
_RETRY_SECONDS = 3600.0

log = get_logger()


def parse_retention(text: str) -> timedelta:
    """The floor keeps `6m`, meant as months, from emptying the log."""
    if (keep := parse_duration(text)) < SHORTEST:
        raise InvalidValueError(f"a retention of {text} is less than a day; write days, as in 90d")
    return keep


async def retain(
    database: Database,
    keyring: Keyring,
    anchor_file: Path,
    keep: timedelta,
    *,
    round_seconds: float = _ROUND_SECONDS,
) -> None:
    """A background job: prune now, and then each round. `database` has the owner's rights."""
    while True:
        pause, before = round_seconds, utc_now() - keep
        try:
            authorities, credential = list(keyring.auditing), keyring.credential(Role.AUTHORITY)
            anchor = _anchor(anchor_file, authorities)
            if count := await prune(database, credential, authorities, before, anchor, by=BY):
                log.info("pruned the audit log", records=count)
        except GatepassError as error:
            log.error("cannot prune the audit log", error=str(error))
            pause = min(pause, _RETRY_SECONDS)
        await asyncio.sleep(pause)


def _anchor(path: Path, authorities: Sequence[x509.Certificate]) -> list[Seal]:
    return load_anchor(read_file(path, limit=ANCHOR_LIMIT), authorities) if path.exists() else []
