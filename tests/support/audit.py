"""An installation's audit log, as far as its tests need one."""

import json

import pytest

from gatepass.audit import reading
from gatepass.audit.log import AuditLog
from gatepass.audit.stores import PostgresStore
from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import Role
from gatepass.registry.database import Database, DatabaseRole
from gatepass.times import utc_now
from gatepass_operator.authority.witness import Witness


class Books:
    def __init__(self, url, sql):
        self.url, self.sql = url, sql
        self.ca = CertificateAuthority.generate(utc_now())
        self.authorities = [self.ca.certificate]

    def log(self, role=Role.GATEWAY, *, url=None, query_timeout=30, **options):
        rights = DatabaseRole.GATEWAY if role == Role.GATEWAY else DatabaseRole.CONTROL
        database = Database(url or self.url, rights, query_timeout=query_timeout)
        return AuditLog(PostgresStore(database, self.ca.issue(role, utc_now())), **options)

    def witness(self, audit, anchor_file=None, url=None):
        database = Database(url or self.url, DatabaseRole.CONTROL)
        return Witness(database, audit, self.authorities, anchor_file)

    async def write(self, *groups):
        """A closed gateway's chain, with a checkpoint after each group of that many records."""
        async with self.log() as audit:
            for size in groups:
                for number in range(size):
                    audit.append("tunnel.allowed", {"number": number})
                await audit.seal(10)
        return audit.chain

    async def run_authority(self, anchor_file=None):
        async with self.log(Role.AUTHORITY) as audit:
            witness = self.witness(audit, anchor_file)
            await witness.observe()
        witness.export()
        return audit.chain

    async def verify(self, anchor=()):
        async with reading.snapshot(Database(self.url, DatabaseRole.AUDITOR)) as connection:
            return await reading.verify(connection, self.authorities, anchor)

    async def faults(self, anchor=()):
        return [fault[:3] for fault in (await self.verify(anchor)).faults]

    async def details(self, event="tunnel.allowed"):
        query = "SELECT details FROM gatepass_audit_records WHERE event = $1 ORDER BY at, seq"
        return [json.loads(text) for (text,) in await self.sql.fetch(query, event)]

    async def cut(self, chain, after):
        for table in ("records", "checkpoints"):
            query = f"DELETE FROM gatepass_audit_{table} WHERE chain = $1 AND seq > $2"
            await self.sql.execute(query, chain, after)

    async def remove(self, chain):
        await self.cut(chain, 0)
        await self.sql.execute("DELETE FROM gatepass_audit_chains WHERE id = $1", chain)

    async def plant(self, chain, seq, event="planted", details="{}", digest=b""):
        await self.sql.execute(
            "INSERT INTO gatepass_audit_records VALUES ($1, $2, 'epoch', $3, $4, $5)",
            *(chain, seq, event, details, digest),
        )


@pytest.fixture
def books(database_url, sql):
    return Books(database_url, sql)
