"""A state folder, as the administrative commands see it."""

import asyncio
import json
import urllib.request
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path

from cryptography import x509

from gatepass import keys
from gatepass.errors import GatepassError
from gatepass.files import read_file
from gatepass.permissions.bundle import Bundle
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role, load_certificates
from gatepass.pki.keyring import Lineage
from gatepass.registry.database import Database, DatabaseRole
from gatepass.times import utc_now
from gatepass_cli.installation import Overview
from gatepass_cli.local.postgres import EmbeddedPostgres
from gatepass_operator.plan.reports import Report
from gatepass_operator.rotation.waiting import Estate, Party
from gatepass_operator.state import StateFolder, read_json

_START_DEADLINE_SECONDS = 30
_MAX_REPORT_BYTES = 1 << 20


@dataclass(frozen=True)
class LocalInstallation:
    state: StateFolder
    url: str = field(repr=False)

    def database(self, role: DatabaseRole | None) -> Database:
        return Database(self.url, role)

    def authorities(self) -> list[x509.Certificate]:
        return load_certificates(read_file(self.state.ca_certificate))

    def audit_authorities(self) -> list[x509.Certificate]:
        return [*self.authorities(), *self.state.retired_authorities()]

    async def lineage(self) -> Lineage:
        return self.state.lineage()

    async def store_lineage(self, old: Lineage, new: Lineage) -> None:
        self.state.store_lineage(old, new)

    async def estate(self, lineage: Lineage) -> Estate:
        state = self.state
        bundles = [state.read_bundle()] if state.bundle.exists() else []
        if not state.is_running():
            return Estate(bundles=bundles)
        processes = [Party("the authority", Role.AUTHORITY)]
        if "gateway" in read_json(state.endpoints):
            key = Credential.from_pem(read_file(state.gateway_credential)).key
            processes.append(
                Party("the gateway", Role.GATEWAY, keys.fingerprint(keys.spki_of(key)))
            )
        return Estate(processes, bundles=bundles, is_planning=True)

    def anchor(self) -> bytes | None:
        return read_file(self.state.anchor) if self.state.anchor.exists() else None

    def issue(self, role: Role) -> Credential:
        return self.state.certificate_authority().issue(role, utc_now())

    async def bundle(self) -> Bundle:
        return self.state.read_bundle()

    async def reports(self) -> list[Report]:
        return _reports(self.state)


def local_overview(path: Path) -> Overview:
    state = StateFolder(path)
    state.settings()
    pods, problems = [], []
    try:
        endpoints = read_json(state.endpoints)
        if "gateway" not in endpoints:  # `authority -f`, whose gateways are elsewhere
            return Overview(_reports(state), json.loads(_get(endpoints, "gateways")), [])
        pods.append({"name": "up", "ready": True, "revision": _get(endpoints, "revision")})
    except (GatepassError, OSError):
        problems.append("`gatepass up` is not running; this is how its last run ended")
    gateway = {"name": "default", "revision": state.read_bundle().revision, "pods": pods}
    return Overview(_reports(state), [gateway], problems)


def _get(endpoints: Mapping[str, str], name: str) -> str:
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://{endpoints['metrics']}/{name}", timeout=5) as answer:
        return str(answer.read(_MAX_REPORT_BYTES).decode().strip())


def _reports(state: StateFolder) -> list[Report]:
    return [Report(**entry) for entry in read_json(state.status)]


@asynccontextmanager
async def open_state(path: Path) -> AsyncIterator[LocalInstallation]:
    """If its `up` has ended, its embedded Postgres is started for the moment."""
    state = StateFolder(path)
    if url := state.settings().get("database_url") or await _url_of_running_up(state):
        yield LocalInstallation(state, url)
        return
    postgres = EmbeddedPostgres(state.postgres)
    if not postgres.exists:
        raise GatepassError(
            f"there is no database in {state.postgres}: its audit log is gone, or never began"
        )
    try:
        yield LocalInstallation(state, await postgres.start())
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
