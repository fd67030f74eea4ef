"""The authority's API and the reconciler behind it, over TLS and on Postgres."""

import asyncio
from contextlib import AsyncExitStack
from datetime import timedelta
from types import SimpleNamespace

import aiohttp
import pytest

from gatepass import keys
from gatepass.audit.log import AuditLog
from gatepass.audit.repeats import Repeats
from gatepass.audit.stores import PostgresStore
from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import Role, certificate_pem, signing_request
from gatepass.pki.keyring import Keyring
from gatepass.registry.database import Database, DatabaseRole, Pool
from gatepass.registry.notices import Notices
from gatepass.resources.manifests import parse_object
from gatepass.service import background
from gatepass.times import utc_now
from gatepass.tunnel.tls import authority_context, load_identity
from gatepass_operator.authority.answering import Bearer
from gatepass_operator.authority.client import AuthorityClient
from gatepass_operator.authority.destinations import DestinationFeed
from gatepass_operator.authority.enrolling import Enroller
from gatepass_operator.authority.routes import AuthorityRoutes
from gatepass_operator.plan.leases import Settings
from gatepass_operator.plan.planner import Plan
from gatepass_operator.plan.signers import GENERATED_KEYS
from gatepass_operator.reconciler import Reconciler
from gatepass_operator.serving import serve_https
from tests.support.policy import permission, signing_key
from tests.support.roles import audit_records

API, DB = "api.example.com:443", "db.example.com:5432"
CA = CertificateAuthority.generate(utc_now())
CA_PEM = certificate_pem(CA.certificate)
TOKENS = {
    "bot": Bearer("system:serviceaccount:default:bot", "pod/default/bot/1"),
    "operator": Bearer("the operator", "pod/system/operator/2"),
}


class Source:
    def __init__(self):
        self.grant(API)
        self._secrets = {GENERATED_KEYS: {"platform": keys.private_key_pem(keys.generate_key())}}

    def grant(self, *destinations):
        documents = signing_key(API, DB), permission("bot", *destinations)
        self._resources = {each.ref: each for each in map(parse_object, documents)}

    async def gather(self):
        return self._resources, self._secrets

    def is_live(self, enrolment):
        return True

    def last_bundles(self):
        return {}

    async def publish(self, outcome):
        pass


@pytest.fixture
async def authority(database_url, tmp_path):
    database, seen = Database(database_url, DatabaseRole.CONTROL), []

    async def authenticate(token):
        seen.append(token)
        return TOKENS.get(token)

    def new_reconciler():
        start = Plan.start(Settings("default"), utc_now(), {})
        return Reconciler(source, start, database, audit, [CA.certificate])

    async def serve(role):
        async def certify():
            return CA.issue(role, utc_now(), hosts=["127.0.0.1"])

        return await stack.enter_async_context(
            serve_https(
                routes,
                Destination("127.0.0.1", 0),
                certify,
                trust=Keyring.of(CA).trusted,
                knows_clients=True,
            )
        )

    async def call(method, path, *, token="", identity=None, **options):
        tls = authority_context(CA_PEM)
        if identity:
            load_identity(tls, identity, identity)
        headers = {"Authorization": f"Bearer {token}"}
        async with session.request(
            method, f"https://{address}{path}", ssl=tls, headers=headers, **options
        ) as answer:
            is_json = answer.content_type == "application/json"
            return answer.status, await (answer.json() if is_json else answer.read())

    def client(token, to=None):
        (tmp_path / "token").write_text(token)
        return AuthorityClient(to or address, CA_PEM, tmp_path / "token")

    async with AsyncExitStack() as stack:
        audit = await stack.enter_async_context(
            AuditLog(PostgresStore(database, CA.issue(Role.AUTHORITY, utc_now())))
        )
        stack.callback((pool := Pool(database, 2)).close)
        feed, source = DestinationFeed(pool, Keyring.of(CA).trusted), Source()
        await stack.enter_async_context(background(Notices(database, feed.handlers).run()))
        enroller, repeats = (
            Enroller(Keyring.of(CA), pool, audit, timedelta(hours=1)),
            Repeats(audit),
        )
        stack.callback(repeats.flush)
        routes = AuthorityRoutes(authenticate, "the operator", enroller, feed, repeats).routes()
        address = await serve(Role.AUTHORITY)
        session = await stack.enter_async_context(aiohttp.ClientSession())
        yield SimpleNamespace(
            call=call,
            client=client,
            serve=serve,
            seen=seen,
            source=source,
            new_reconciler=new_reconciler,
        )


async def enrol(authority):
    key = keys.generate_key()
    status, certificate = await authority.call(
        "POST", "/v1/enrol", token="bot", data=signing_request(key)
    )
    assert status == 200
    return certificate + keys.private_key_pem(key)


async def test_a_sidecar_hears_when_its_rows_are_written_and_when_they_change(authority):
    identity, reconciler = await enrol(authority), authority.new_reconciler()

    async def answer_after(previous):
        query = {"after": previous["version"]} if previous else {}
        return (await authority.call("GET", "/v1/destinations", identity=identity, params=query))[1]

    answer = await answer_after(None)
    assert (answer["enrolled"], answer["in_force"], answer["destinations"]) == (True, False, [])
    for granted in ([API], [API, DB]):
        waiting = asyncio.create_task(answer_after(answer))
        authority.source.grant(*granted)
        await reconciler.reconcile()
        answer = await waiting
        while not answer["in_force"]:
            answer = await answer_after(answer)
        assert answer["destinations"] == granted
    await enrol(authority)
    assert not (await answer_after(None))["enrolled"], "a pod has one key at a time"


async def test_enrolment_needs_a_token_and_proof_of_the_key(authority, sql):
    request = signing_request(keys.generate_key())
    lines = request.splitlines(keepends=True)
    forged = b"".join(
        [*lines[:-3], lines[-3][:20] + lines[-3][20:60].swapcase() + lines[-3][60:], *lines[-2:]]
    )
    for token, data, query, status in (
        ("", request, {}, 401),
        ("stolen", request, {}, 401),
        ("bot", b"junk", {}, 400),
        ("bot", forged, {}, 400),
        ("bot", request * 100, {}, 413),
        ("bot", request, {"identity_oid": "2.5.29.17"}, 400),
    ):
        assert (await authority.call("POST", "/v1/enrol", token=token, data=data, params=query))[
            0
        ] == status
    assert await sql.fetchval("SELECT count(*) FROM gatepass_enrolments") == 0
    for identity in (None, CA.issue(Role.GATEWAY, utc_now()).to_pem()):
        assert (await authority.call("GET", "/v1/destinations", identity=identity))[0] == 401


async def test_only_the_operator_gets_certificates_and_never_an_authoritys(authority, sql):
    client = authority.client("operator")
    issued = await client.issue(Role.GATEWAY, ["gw.example.com"])
    assert client.is_current(issued, Role.GATEWAY, ["gw.example.com"])
    assert not client.is_current(issued, Role.GATEWAY, ["other.example.com"])
    for token, role in (("operator", Role.AUTHORITY), ("operator", Role.CA), ("bot", Role.GATEWAY)):
        with pytest.raises(GatepassError, match="only the operator"):
            await authority.client(token).issue(role)
    assert [each["hosts"] for each in await audit_records(sql, "certificate.issued")] == [
        ["gw.example.com"]
    ]


async def test_a_gateway_that_poses_as_the_authority_gets_no_token(authority):
    with pytest.raises(GatepassError, match="not issued to an authority"):
        await authority.client("operator", await authority.serve(Role.GATEWAY)).issue(Role.GATEWAY)
    assert authority.seen == []


async def test_a_replaced_control_plane_can_write_no_more(authority, sql):
    await enrol(authority)
    old = authority.new_reconciler()
    await old.reconcile()
    await authority.new_reconciler().reconcile()
    rows = await sql.fetch("TABLE permission_registry")
    authority.source.grant(DB)
    with pytest.raises(GatepassError, match="taken over"):
        await old.reconcile()
    assert await sql.fetch("TABLE permission_registry") == rows
