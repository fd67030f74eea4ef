"""The installation that an administrative command works on."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cryptography import x509

from gatepass.errors import GatepassError
from gatepass.files import read_file
from gatepass.permissions.bundle import Bundle
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role, load_certificates
from gatepass.registry.database import Database, DatabaseRole
from gatepass.times import utc_now
from gatepass_cli.local.postgres import EmbeddedPostgres
from gatepass_operator.state import StateFolder, read_json

_START_DEADLINE_SECONDS = 30


@dataclass(frozen=True)
class Installation:
    state: StateFolder
    url: str = field(repr=False)

    def database(self, role: DatabaseRole | None) -> Database:
        """None keeps the owner's rights."""
        return Database(self.url, role)

    def authorities(self) -> list[x509.Certificate]:
        return load_certificates(read_file(self.state.ca_certificate))

    def anchor(self) -> bytes | None:
        return read_file(self.state.anchor) if self.state.anchor.exists() else None

    def issue(self, role: Role) -> Credential:
        return self.state.certificate_authority().issue(role, utc_now())

    def bundle(self) -> Bundle:
        return self.state.read_bundle()

    def faults(self) -> list[dict[str, Any]]:
        """The resources that are not in force, and why."""
        faults: list[dict[str, Any]] = read_json(self.state.faults)
        return faults


@asynccontextmanager
async def open_installation(path: Path | None) -> AsyncIterator[Installation]:
    """If its `up` has ended, its embedded Postgres is started for the moment."""
    if path is None:
        raise GatepassError("name the installation with --state DIR")
    state = StateFolder(path)
    if url := state.settings().get("database_url") or await _url_of_running_up(state):
        yield Installation(state, url)
        return
    postgres = EmbeddedPostgres(state.postgres)
    if not postgres.exists:
        raise GatepassError(
            f"there is no database in {state.postgres}: its audit log is gone, or never began"
        )
    try:
        yield Installation(state, await postgres.start())
    finally:
        await postgres.stop()


async def _url_of_running_up(state: StateFolder) -> str | None:
    for _ in range(_START_DEADLINE_SECONDS * 10):
        if not state.is_running():
            return None
        if state.endpoints.exists():
            return str(read_json(state.endpoints)["registry"])
        await asyncio.sleep(0.1)
    raise GatepassError(f"the `gatepass up` that uses {state.path} is not ready")
