"""An authority in this process, on real Postgres and TLS, with as many replicas as a test wants."""

from contextlib import AsyncExitStack
from datetime import timedelta

import pytest

from gatepass.audit.log import AuditLog
from gatepass.audit.stores import PostgresStore
from gatepass.destinations import Destination
from gatepass.joining.identity import NodeIdentity
from gatepass.joining.reach import directly
from gatepass.joining.tokens import JoinToken, ServiceAccountProof
from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import Role, certificate_pem
from gatepass.pki.keyring import Keyring
from gatepass.registry.database import Database, DatabaseRole
from gatepass.times import utc_now
from gatepass_operator.authority.administering import Administrator
from gatepass_operator.authority.answering import Bearer
from gatepass_operator.authority.api import Authority
from gatepass_operator.authority.destinations import DestinationFeed
from gatepass_operator.authority.invitations import Invitation
from gatepass_operator.authority.routes import AuthorityRoutes
from tests.support.roles import audit_records

PODS = {"pod-token": Bearer("system:serviceaccount:shop:tools", "pod/shop/tools-7d/uid-1")}


class Installation:
    def __init__(self, database_url, sql, folder, stack):
        self.ca = CertificateAuthority.generate(utc_now())
        self.keyring = Keyring.of(self.ca)
        self.ca_pem = certificate_pem(self.ca.certificate)
        self.database = Database(database_url, DatabaseRole.CONTROL)
        self.signer = self.ca.issue(Role.AUTHORITY, utc_now())
        self.administrator = Administrator("administrator:test", self.signer, self.database)
        self.folder, self._sql, self._stack = folder, sql, stack
        self.remembered = set()

    async def start(self):
        self.audit = AuditLog(PostgresStore(self.database, self.signer))
        await self._stack.enter_async_context(self.audit)
        self.address = await self.replica()

    async def replica(self):
        async def authenticate(token):
            return PODS.get(token)

        options = {"authenticate": authenticate, "is_revoked": self.remembered.__contains__}
        authority = Authority(
            self.keyring, self.database, self.audit, timedelta(minutes=5), **options
        )
        feed = DestinationFeed(authority.pool, self.keyring.trusted)
        self.repeats = authority.repeats
        pods = AuthorityRoutes(authenticate, "operator", authority.enroller, feed, self.repeats)
        serving = authority.serving(Destination("127.0.0.1", 0), [], pods.routes())
        return await self._stack.enter_async_context(serving)

    def invitation(self, token, role=Role.CONNECTOR, *, age=timedelta(0), **terms):
        services = ("default/tools",) if role is Role.CONNECTOR else ()
        terms = {"instance": "", "services": services, "hosts": (), "gateway": "", **terms}
        now = utc_now() - age
        times = {"created_at": now, "expires_at": now + timedelta(minutes=2)}
        return Invitation(digest=token.digest, node_role=role, **terms, **times)

    async def token(self, role=Role.CONNECTOR, **terms):
        token = JoinToken.generate(self.ca.certificate)
        await self.administrator.invite(self.invitation(token, role, **terms))
        return token

    def pod(self, token="pod-token"):
        (self.folder / "token").write_text(token)
        (self.folder / "ca.pem").write_bytes(self.ca_pem)
        return ServiceAccountProof(self.folder / "token", self.folder / "ca.pem")

    def node(self, proof, folder="node", *, role=Role.CONNECTOR, name="", reach=None, hosts=()):
        reach = reach or directly(self.address)
        return NodeIdentity(self.folder / folder, role, name, reach, proof, hosts)

    async def joined(self, proof, folder="node", **options):
        identity = self.node(proof, folder, **options)
        await identity.ensure()
        return identity

    async def records(self, event):
        await self.audit.durable(10)
        return await audit_records(self._sql, event)


@pytest.fixture
async def site(database_url, sql, tmp_path):
    async with AsyncExitStack() as stack:
        installation = Installation(database_url, sql, tmp_path, stack)
        await installation.start()
        yield installation
