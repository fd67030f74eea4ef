"""Two replicas of the authority on one store, and what a rotation carries over in it."""

import json
from contextlib import AsyncExitStack
from datetime import timedelta

import pytest

from gatepass import keys
from gatepass.approvals.signed import AccessRequest, Request
from gatepass.audit.log import AuditLog
from gatepass.audit.stores import PostgresStore
from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.joining.announcements import learn
from gatepass.joining.calls import AuthorityRefusedError, AuthorityUnreachableError, Call
from gatepass.joining.identity import JoinToken, NodeIdentity
from gatepass.joining.reach import directly
from gatepass.people.oidc import nonce_for
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role, signing_request
from gatepass.pki.documents import NotGenuineError, Signed
from gatepass.pki.keyring import Keyring, trusted_in
from gatepass.pki.trust import Trust
from gatepass.registry.database import DatabaseRole
from gatepass.service import background
from gatepass.times import utc_now
from gatepass.tunnel.tls import authority_context, load_identity
from gatepass_cli.local.control_plane import ControlPlane, FileOptions
from gatepass_cli.local.installation import LocalInstallation
from gatepass_operator.authority.administering import Administrator
from gatepass_operator.authority.announcing import Announcer
from gatepass_operator.authority.api import Authority
from gatepass_operator.authority.invitations import Invitation, Revocation
from gatepass_operator.authority.policies import PublishedPolicies
from gatepass_operator.file_source import FileSource
from gatepass_operator.rotation import steps
from gatepass_operator.rotation.resigning import document_tables
from gatepass_operator.rotation.steps import NotReadyError, Rotation
from gatepass_operator.state import StateFolder
from tests.support.issuers import ScriptedIssuer
from tests.support.people import access_policy
from tests.support.policy import gateway, resource
from tests.support.waiting import eventually

LEASE, ANY_PORT = timedelta(minutes=5), Destination("127.0.0.1", 0)
REVOKED = "ab" * 32


class Replicas:
    """The control plane with its authority, and a second authority that follows the same store."""

    def __init__(self, roles, database_url, issuer):
        self.folder, self.state, self.issuer = roles.folder, StateFolder(roles.state), issuer
        self.site = LocalInstallation(self.state, database_url)
        self.database = self.site.database(DatabaseRole.CONTROL)
        self.is_second_behind = False
        self._options = FileOptions(
            paths=[roles.policy], state=roles.state, database_url=database_url, lease=LEASE
        )
        roles.write_policy(
            gateway(login=issuer.settings),
            resource("Backend", "cache", {"kind": "tcp", "url": "tcp://127.0.0.1:1"}),
            access_policy('permit(principal, action in Action::"use", resource);'),
        )

    async def start(self, stack):
        state, enter = self.state, stack.enter_async_context
        state.create()
        stack.enter_context(state.running())
        plane = ControlPlane(self._options, state, FileSource(self._options.paths, state), stack)
        await plane.start(ANY_PORT, [])
        plane.announce({})
        keyring, policies = Keyring(state.lineage()), PublishedPolicies()
        policies.use({"default": state.read_bundle()}, "default")
        audit = await enter(AuditLog(PostgresStore(self.database, self.site.issue(Role.AUTHORITY))))
        second = Authority(keyring, self.database, audit, LEASE, policies=policies)
        address = await enter(second.serving(ANY_PORT, []))

        async def read():
            return keyring.lineage if self.is_second_behind else state.lineage()

        await enter(background(Announcer(keyring, second.pool).follow(read, 0.02)))
        self.reaches = [directly(plane.address), directly(address)]
        self._keyrings = [plane.keyring, keyring]

    @property
    def trust(self):
        return Trust(trusted_in(self.state.lineage()))

    async def rotate(self, step, *, force=False, seconds=20):
        rotation = Rotation(self.site, "tester", timedelta(seconds=seconds), force)
        await getattr(rotation, step)()
        following = self._keyrings[: 1 if self.is_second_behind else 2]
        await eventually(lambda: all(each.trusted.pem == self.trust.pem for each in following))
        return [each.who for each in await rotation.laggards(self.state.lineage())]

    def administrator(self):
        return Administrator("tester", self.site.issue(Role.AUTHORITY), self.database)

    async def token(self):
        token, now = JoinToken.generate(*self.trust), utc_now()
        terms = Role.CONNECTOR, "", ("default/tools",), (), "", now, now + LEASE
        await self.administrator().invite(Invitation(token.digest, *terms))
        return token

    async def join(self, reach, token, name):
        node = NodeIdentity(self.folder / name, Role.CONNECTOR, name, reach, token)
        await node.ensure()
        return node

    def context(self, session):
        context = authority_context(self.trust.pem)
        load_identity(context, session.to_pem(), session.to_pem())
        return context

    async def log_in(self, reach):
        key = keys.generate_key()
        token = self.issuer.token(nonce=nonce_for(keys.spki_of(key)))
        body = json.dumps({"id_token": token, "csr": signing_request(key).decode()}).encode()
        pem = await reach.call(Call("POST", "/v1/login", body), authority_context(self.trust.pem))
        session = Credential.from_pem(pem + keys.private_key_pem(key))
        await self.ask(reach, session, "GET", "/v1/ca")
        return session

    async def ask(self, reach, session, method, path, body=b""):
        return await reach.call(Call(method, path, body), self.context(session))

    async def grant(self, reach, session):
        body = json.dumps({"resource": "Backend default/cache"}).encode()
        return json.loads(await self.ask(reach, session, "POST", "/v1/grant", body))


@pytest.fixture
def replicas(roles, database_url, monkeypatch):
    monkeypatch.setattr(steps, "SETTLE_SECONDS", 0)

    async def start(stack):
        made = Replicas(roles, database_url, await stack.enter_async_context(issuer.serving()))
        await made.start(stack)
        return made

    issuer = ScriptedIssuer()
    return start


async def test_either_replica_serves_joins_logins_and_grants_through_a_rotation(replicas):
    async with AsyncExitStack() as stack:
        both = await replicas(stack)
        first, second = both.reaches
        node = await both.join(first, token := await both.token(), "early")
        with pytest.raises(GatepassError, match="token_used"):
            await both.join(second, token, "thief")
        early = await both.log_in(first)
        assert await both.grant(second, early)
        node.reach = second
        await stack.enter_async_context(background(node.renew_forever()))

        # The idle session has not heard of the next CA, and holds the switch back until it has.
        await both.rotate("prepare", seconds=0)
        node.ask_for_news()
        assert await both.rotate("prepare") == ["the session of 'user:alice'"]
        with pytest.raises(NotReadyError, match="cannot switch"):
            await both.rotate("begin")
        await both.ask(second, early, "GET", "/v1/ca")
        kept_for_later = await both.token()
        assert await both.rotate("begin") == ["the session of 'user:alice'"]
        assert both.trust.is_current(node.credential.certificate)

        late = await both.log_in(second)
        assert both.trust.is_current(late.certificate)
        for reach in both.reaches:
            assert await both.grant(reach, early)
            assert await both.grant(reach, late)
        with pytest.raises(NotReadyError, match="cannot retire"):
            await both.rotate("finish")
        await both.ask(second, early, "POST", "/v1/logout")
        await both.rotate("finish")

        for reach in both.reaches:
            assert await both.grant(reach, late)
            with pytest.raises(AuthorityUnreachableError):
                await both.grant(reach, early)
        joined = await both.join(second, kept_for_later, "late")
        assert both.trust.is_current(joined.credential.certificate)


async def test_a_replica_that_is_behind_undoes_nothing_and_an_old_token_holds_the_switch(replicas):
    async with AsyncExitStack() as stack:
        both = await replicas(stack)
        held, token = both.trust, await both.token()
        both.is_second_behind = True
        (waiting,) = await both.rotate("prepare")
        assert waiting == f"the unused token/{token.digest[:16]}"
        for reach in both.reaches:
            await learn(reach, held, lambda: authority_context(held.pem))
            assert held.pem == both.trust.pem
        node = await both.join(both.reaches[0], token, "node")
        with pytest.raises(AuthorityRefusedError, match="must be a revision"):
            await node.reach.call(Call("GET", "/v1/ca?trusts=all"), node.authority_context())


@pytest.mark.parametrize("force", [False, True])
async def test_stored_documents_are_signed_anew_but_by_force_only_revocations(replicas, sql, force):
    async with AsyncExitStack() as stack:
        both = await replicas(stack)
        now, signer = utc_now(), both.site.issue(Role.AUTHORITY)
        await both.administrator().revoke(REVOKED, None, both.trust)
        asked = "access", "user:alice", "Backend default/cache", "why", {}, now, now + LEASE
        genuine = AccessRequest("1", *asked).signed_by(signer)
        forged = AccessRequest("2", *asked).signed_by(signer)._replace(signature=genuine.signature)
        for each in (genuine, forged):
            insert = "INSERT INTO gatepass_approval_requests VALUES ($1, $2, $3, $4, $5)"
            await sql.execute(insert, each.id, *each, now + LEASE)
        await both.rotate("begin")
        await both.rotate("finish", force=force)

        async def stored(table, condition="true"):
            columns = "body, signer, signature"
            return Signed(*await sql.fetchrow(f"SELECT {columns} FROM {table} WHERE {condition}"))

        revocation = Revocation.verified(await stored("gatepass_node_revocations"), both.trust)
        assert revocation.fingerprint == REVOKED
        assert await stored("gatepass_approval_requests", f"id = '{forged.id}'") == forged
        carried = await stored("gatepass_approval_requests", f"id = '{genuine.id}'")
        if force:
            with pytest.raises(NotGenuineError, match="not from this installation's CA"):
                Request.verified(carried, both.trust)
        else:
            assert Request.verified(carried, both.trust).nonce == "1"
            # The old signer's key can sign nothing under the certificate that took its place.
            again = AccessRequest("3", *asked).signed_by(signer)._replace(signer=carried.signer)
            with pytest.raises(NotGenuineError, match="bad signature"):
                Request.verified(again, both.trust)


async def test_whatever_is_stored_with_a_signer_is_signed_anew_or_renews_itself(sql):
    query = "SELECT table_name FROM information_schema.columns WHERE column_name = 'signer'"
    renewed = {"gatepass_enrolments", "gatepass_grants", "gatepass_heartbeats"}
    carried = set(await document_tables(sql))
    assert {name for (name,) in await sql.fetch(query)} - renewed == carried
    assert {"gatepass_derivations", "gatepass_join_tokens"} < carried
