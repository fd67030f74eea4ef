"""Joining, renewing and revoking, between a real `NodeIdentity` and the authority's API."""

import asyncio
import logging
import stat
from datetime import timedelta

import pytest
from aiohttp import web

from gatepass import keys
from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.joining.calls import AuthorityRefusedError, AuthorityUnreachableError, Call
from gatepass.joining.reach import AUTHORITY_HOST, directly
from gatepass.joining.tokens import JoinToken
from gatepass.permissions.bundle import Bundle, GatewaySettings
from gatepass.pki.ca import CertificateAuthority, Credential
from gatepass.pki.certificates import Role, certificate_request, claimed_identity
from gatepass.pki.nodes import Node, hosts_of
from gatepass.service import background
from gatepass.times import FOREVER, utc_now
from gatepass.tunnel.tls import authority_context, load_identity
from gatepass_operator.authority import node_store
from gatepass_operator.authority.administering import list_nodes
from gatepass_operator.authority.invitations import Revocation
from gatepass_operator.serving import serve_https
from tests.support.tunnel import free_port
from tests.support.waiting import DEADLINE, eventually

RENEW = Call("POST", "/v1/renew")


async def age(site, sql, identity, by, lifetime=timedelta(days=30)):
    """As if its certificate had been issued that long ago."""
    node, key = identity.node, identity.credential.key
    terms = {"node": node, "hosts": hosts_of(identity.credential.certificate), "lifetime": lifetime}
    certificate = site.ca.certify(node.role, key.public_key(), utc_now() - by, **terms)
    identity.credential = Credential(certificate, key)
    identity.credential_file.write_bytes(identity.credential.to_pem())
    await node_store.write_node(sql, node, certificate)


async def renewal(identity):
    renewed = asyncio.Event()
    identity.on_renewed = renewed.set
    async with background(identity.renew_forever()):
        await asyncio.wait_for(renewed.wait(), DEADLINE)


async def test_a_token_gives_its_entitlement_once_and_all_is_on_record(site, sql):
    token = await site.token(services=("default/tools", "shop/db"))
    node = (first := await site.joined(token, name="a")).node
    assert (node.role, node.name, node.services) == ("connector", "a", ("default/tools", "shop/db"))
    assert stat.S_IMODE(first.credential_file.stat().st_mode) == 0o600
    with pytest.raises(GatepassError, match="token_used"):
        await site.joined(token, "second")

    (made,), (joined,) = await site.records("token.created"), await site.records("node.joined")
    (refused,) = await site.records("node.join_refused")
    assert made["origin"] == joined["origin"] == refused["origin"] == node.origin
    assert (made["by"], refused["reason"]) == ("administrator:test", "token_used")
    assert joined["key_fingerprint"] == node.fingerprint != refused["key_fingerprint"]
    for table in ("gatepass_join_tokens", "gatepass_audit_records"):
        assert token.secret not in str(await sql.fetch(f"SELECT t::text FROM {table} t"))


async def test_a_restart_needs_neither_token_nor_authority(site):
    token, nowhere = await site.token(), directly(Destination("127.0.0.1", free_port()))
    node = (await site.joined(token)).node
    assert (await site.joined(None, reach=nowhere)).node == node
    assert (await site.joined(token, reach=nowhere)).node == node
    with pytest.raises(GatepassError, match=f"joined as the instance {node.name}, not b"):
        await site.joined(None, name="b")
    with pytest.raises(GatepassError, match="has not joined yet; give it a join token"):
        await site.joined(None, "empty")


async def test_of_many_keys_at_two_replicas_one_gets_the_token(site):
    token, replicas = await site.token(), [site.address, await site.replica()]
    tries = (site.joined(token, f"n{n}", reach=directly(replicas[n % 2])) for n in range(10))
    outcomes = await asyncio.gather(*tries, return_exceptions=True)
    assert sum("token_used" in str(each) for each in outcomes) == 9
    assert len(await site.records("node.joined")) == 1


async def test_a_lost_answer_can_be_asked_for_again_by_the_same_key(site):
    class LosesTheAnswer:
        async def call(self, call, context):
            await directly(site.address).call(call, context)
            raise asyncio.CancelledError

    token = await site.token()
    with pytest.raises(asyncio.CancelledError):
        await site.joined(token, reach=LosesTheAnswer())
    identity = await site.joined(token, reach=directly(await site.replica()))
    (joined,) = await site.records("node.joined")
    assert joined["key_fingerprint"] == identity.node.fingerprint


async def test_a_request_that_the_token_does_not_fit_leaves_it_unspent(site):
    token = await site.token(instance="a")
    with pytest.raises(GatepassError, match="wrong_instance"):
        await site.joined(token, name="b")
    with pytest.raises(GatepassError, match="wrong_role"):
        await site.joined(token, role=Role.GATEWAY, hosts=["gateway.test"])
    assert (await site.joined(token, "other")).node.name == "a"


async def test_guesses_are_refused_and_do_not_flood_the_log(site):
    for _ in range(5):
        with pytest.raises(GatepassError, match="token_unknown"):
            await site.joined(JoinToken.generate(site.ca.certificate))
    site.repeats.flush()
    assert [each["suppressed_count"] for each in await site.records("node.join_refused")] == [0, 4]


async def test_an_expired_token_stays_so_whatever_its_column_says(site, sql):
    token = await site.token(age=timedelta(minutes=3))
    await sql.execute("UPDATE gatepass_join_tokens SET expires_at = 'infinity'")
    with pytest.raises(GatepassError, match="token_expired"):
        await site.joined(token)


async def test_a_writer_of_postgres_can_neither_make_widen_nor_restore_a_token(site, sql):
    strangers = CertificateAuthority.generate(utc_now()).issue(Role.AUTHORITY, utc_now())
    for signer in (strangers, site.ca.issue(Role.GATEWAY, utc_now())):
        invitation = site.invitation(own := JoinToken.generate(site.ca.certificate))
        await node_store.add_token(sql, invitation, invitation.signed_by(signer))
        with pytest.raises(GatepassError, match="token_forged"):
            await site.joined(own)

    edit = "UPDATE gatepass_join_tokens SET {} WHERE digest = $1"
    moved, own = await site.token(), JoinToken.generate(site.ca.certificate)
    await sql.execute(edit.format("digest = $2"), moved.digest, own.digest)
    widened = await site.token()
    await sql.execute(edit.format("body = replace(body, 'tools', 'vault')"), widened.digest)
    for token in (own, widened):
        with pytest.raises(GatepassError, match="token_forged"):
            await site.joined(token)

    await site.joined(used := await site.token())
    await sql.execute(edit.format("used_by = NULL"), used.digest)
    with pytest.raises(GatepassError, match="token_used"):
        await site.joined(used, "second")


@pytest.mark.parametrize("is_ours", [True, False], ids=["our gateway", "another CA's authority"])
async def test_the_secret_goes_to_nobody_but_the_authority(site, is_ours):
    heard, token = [], await site.token()

    async def listen(request):
        heard.append(request)
        return web.Response()

    async def certify():
        ca = site.ca if is_ours else CertificateAuthority.generate(utc_now())
        role = Role.GATEWAY if is_ours else Role.AUTHORITY
        return ca.issue(role, utc_now(), hosts=[AUTHORITY_HOST])

    call = Call("POST", "/v1/join", authorization=token.authorization())
    async with serve_https(
        [web.post("/v1/join", listen)], Destination("127.0.0.1", 0), certify
    ) as at:
        with pytest.raises(AuthorityUnreachableError, match="certificate"):
            await directly(at).call(call, authority_context(token.ca_pem))
    assert heard == []


async def test_a_node_waits_for_an_authority_that_is_not_there_yet(site):
    identity = site.node(await site.token(), reach=directly(Destination("127.0.0.1", free_port())))
    joining = asyncio.create_task(identity.ensure())
    await eventually((site.folder / "node/joining.key").exists)
    identity.reach = directly(site.address)
    await asyncio.wait_for(joining, DEADLINE)
    assert identity.node.services == ("default/tools",)


async def test_renewal_keeps_the_key_and_the_entitlement(site, sql):
    token = await site.token(Role.GATEWAY, gateway="edge", hosts=("gateway.test", "10.0.0.1"))
    identity = await site.joined(token, role=Role.GATEWAY)
    node = identity.node
    await age(site, sql, identity, timedelta(days=16))
    await renewal(identity)
    stored = await site.joined(None, role=Role.GATEWAY)
    assert (stored.node, node.gateway) == (node, "edge")
    assert hosts_of(stored.credential.certificate) == ("gateway.test", "10.0.0.1")
    assert stored.credential.renew_at > utc_now() + timedelta(days=14)

    for _ in range(3):
        await stored.reach.call(RENEW, stored.authority_context())
    assert len(await site.records("node.renewed")) == 1


async def test_an_expired_node_ends_and_needs_a_new_token(site, sql):
    identity = await site.joined(await site.token())
    await age(site, sql, identity, timedelta(days=31))
    with pytest.raises(AuthorityUnreachableError):
        await identity.reach.call(RENEW, identity.authority_context())
    with pytest.raises(GatepassError, match="expired; give it a new join token"):
        await identity.renew_forever()
    assert (await site.joined(await site.token())).node.fingerprint != identity.node.fingerprint


async def test_a_new_token_replaces_an_identity_but_a_bad_one_does_not(site):
    node = (await site.joined(await site.token())).node
    assert (await site.joined(JoinToken.generate(site.ca.certificate))).node == node
    replaced = (await site.joined(await site.token(services=("shop/db",)))).node
    assert replaced.services == ("shop/db",)
    assert replaced.fingerprint != node.fingerprint


@pytest.mark.parametrize("role", [None, Role.WORKLOAD, Role.GATEWAY], ids=str)
async def test_only_a_node_that_joined_can_renew(site, role):
    context = authority_context(site.ca_pem)
    if role:
        pem = site.ca.issue(role, utc_now()).to_pem()
        load_identity(context, pem, pem)
    with pytest.raises(AuthorityRefusedError, match="403"):
        await directly(site.address).call(RENEW, context)
    assert len(await site.records("node.renewal_refused")) == 1


async def test_a_revoked_node_is_refused_renewal_even_once_its_row_is_gone(site, sql):
    identity = await site.joined(await site.token())
    node = identity.node
    await site.administrator.revoke(node.fingerprint, node, [site.ca.certificate])
    with pytest.raises(AuthorityRefusedError, match="revoked"):
        await identity.reach.call(RENEW, identity.authority_context())
    site.remembered.add(node.fingerprint)
    await sql.execute("DELETE FROM gatepass_node_revocations")
    with pytest.raises(AuthorityRefusedError, match="revoked"):
        await identity.reach.call(RENEW, identity.authority_context())
    (record,) = await site.records("node.revoked")
    assert (record["key_fingerprint"], record["by"]) == (node.fingerprint, "administrator:test")


async def test_bundles_name_genuine_revocations_and_never_forget_one(site, sql):
    authorities = [site.ca.certificate]
    empty = {"signers": {}, "offline": (), "revoked": {}}
    bundle = Bundle(format=1, settings=GatewaySettings(), leases_since=utc_now(), **empty)
    before = bundle.revision
    await site.administrator.revoke("a" * 64, None, authorities)
    forged = Revocation("b" * 64, FOREVER).signed_by(site.ca.issue(Role.CONNECTOR, utc_now()))
    await node_store.add_revocation(sql, "b" * 64, None, forged)
    memory = node_store.RevokedNodes(authorities)
    await memory.read(sql)
    published = memory.named_in("default", bundle)
    assert list(published.revoked_nodes) == ["a" * 64]
    assert published.revision != before

    await sql.execute("DELETE FROM gatepass_node_revocations")
    restarted = node_store.RevokedNodes(authorities, [Bundle.from_json(published.as_json)])
    await restarted.read(sql)
    assert restarted.named_in("default", bundle).revision == published.revision


async def test_only_genuine_nodes_are_listed(site, sql):
    node = (await site.joined(await site.token())).node
    other = CertificateAuthority.generate(utc_now()).issue(Role.CONNECTOR, utc_now(), node=node)
    await sql.execute("INSERT INTO gatepass_nodes VALUES ('x', 'x', 'rubbish', now())")
    await node_store.write_node(sql, Node(Role.CONNECTOR, "y", (), "y"), other.certificate)
    assert [each.node for each in await list_nodes(sql, [site.ca.certificate])] == [node]


async def test_a_pod_gets_its_own_service_and_name_for_an_hour(site, sql):
    identity = await site.joined(site.pod())
    node = identity.node
    assert (node.name, node.services) == ("tools-7d", ("shop/tools",))
    assert identity.credential.certificate.not_valid_after_utc <= utc_now() + timedelta(hours=1)
    with pytest.raises(AuthorityRefusedError, match="not_renewable"):
        await identity.reach.call(RENEW, identity.authority_context())
    await age(site, sql, identity, timedelta(minutes=40), timedelta(hours=1))
    await renewal(identity)
    assert identity.node == node
    assert len(await site.records("node.renewed")) == 1


async def test_a_pod_gets_nothing_else(site):
    with pytest.raises(GatepassError, match="unauthenticated"):
        await site.joined(site.pod("another token"))
    with pytest.raises(GatepassError, match="wrong_instance"):
        await site.joined(site.pod(), name="another")
    with pytest.raises(GatepassError, match="wrong_role"):
        await site.joined(site.pod(), role=Role.GATEWAY, hosts=["gateway.test"])


async def test_a_revoked_pod_cannot_come_back_with_a_new_key(site):
    node = (await site.joined(site.pod())).node
    await site.administrator.revoke(node.fingerprint, node, [site.ca.certificate])
    with pytest.raises(GatepassError, match="revoked"):
        await site.joined(site.pod(), "anew")


async def test_a_pod_can_enrol_a_callers_key_and_a_refusal_is_on_record(site):
    reach, request = directly(site.address), certificate_request(keys.generate_key())
    certificate = await reach.enrol(site.pod(), request)
    assert claimed_identity(certificate) == "system:serviceaccount:shop:tools"
    with pytest.raises(AuthorityRefusedError, match="401"):
        await reach.enrol(site.pod("another token"), request)
    with pytest.raises(AuthorityRefusedError, match="400"):
        await reach.enrol(site.pod(), request, "2.5.29.17")
    refused = await site.records("enrolment.refused")
    assert [each["reason"] for each in refused] == ["unauthenticated", "bad_request"]


async def test_a_malformed_request_is_refused_and_on_record(site):
    call = Call("POST", "/v1/join", b"\0rubbish", (await site.token()).authorization())
    with pytest.raises(AuthorityRefusedError, match=r"400.*certificate request"):
        await directly(site.address).call(call, authority_context(site.ca_pem))
    assert [each["reason"] for each in await site.records("node.join_refused")] == ["bad_request"]


async def test_an_oversized_request_is_on_record_too(site):
    call = Call("POST", "/v1/join", bytes(20_000), (await site.token()).authorization())
    with pytest.raises(AuthorityRefusedError, match="413"):
        await directly(site.address).call(call, authority_context(site.ca_pem))
    assert [each["reason"] for each in await site.records("node.join_refused")] == ["bad_request"]


async def test_what_is_not_http_is_not_quoted_in_the_log(site, caplog):
    secret = (await site.token()).secret
    reader, writer = await asyncio.open_connection(
        *site.address, ssl=authority_context(site.ca_pem), server_hostname=AUTHORITY_HOST
    )
    writer.write(f"POST /v1/join HTTP/1.1\r\nAuthorization: Join {secret}\0\r\n\r\n".encode())
    assert b" 400 " in await asyncio.wait_for(reader.readline(), DEADLINE)
    writer.close()
    assert [each for each in caplog.records if each.levelno >= logging.WARNING] == []


async def test_another_installations_token_does_not_stop_renewal(site, sql):
    await age(site, sql, await site.joined(await site.token()), timedelta(days=16))
    foreign = JoinToken.generate(CertificateAuthority.generate(utc_now()).certificate)
    await renewal(identity := await site.joined(foreign))
    assert identity.credential.renew_at > utc_now()
    await age(site, sql, identity, timedelta(days=31))
    with pytest.raises(GatepassError, match="expired; give it a new join token"):
        await asyncio.wait_for(identity.renew_forever(), DEADLINE)


async def test_a_spent_token_does_not_hide_why_the_identity_is_unusable(site):
    await site.joined(token := await site.token(), name="a")
    with pytest.raises(GatepassError, match=r"token_used.*joined as the instance a, not b"):
        await site.joined(token, name="b")
