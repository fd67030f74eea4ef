"""Trading tokens with a real authority, through a real gateway's door."""

import json
from datetime import timedelta

import psycopg
import pytest
from aiohttp import web

from gatepass import keys
from gatepass.aauth.encoding import to_base64url
from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.joining.calls import AuthorityRefusedError, Call
from gatepass.joining.reach import through_gateway
from gatepass.people import anchors
from gatepass.people.id_tokens import read_token
from gatepass.people.login import log_in, log_out
from gatepass.people.sessions import CA_FILE, SESSION_FILE, Session
from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import certificate_pem, signing_request
from gatepass.times import utc_now
from gatepass.tunnel.tls import authority_context
from tests.support.issuers import free_port, rsa_key

STRANGER = CertificateAuthority.generate(utc_now() - timedelta(days=1)).certificate


async def trade(site, make_token, gateway_name=""):
    async def obtain(_terms, nonce):
        return make_token(nonce)

    return await log_in(site.address, site.ca_pem, obtain, gateway_name)


async def post(site, body):
    call = Call("POST", "/v1/login", body)
    return await through_gateway([site.address]).call(call, authority_context(site.ca_pem))


async def test_a_token_brings_a_session_that_the_authority_knows(site, issuer):
    await site.admit(issuer.settings | {"sessionTtl": "2h"})
    session = await trade(site, lambda nonce: issuer.token(nonce=nonce, groups=["ops"]))

    person = session.person
    assert (person.identity, person.groups, person.gateway) == ("user:alice", ("ops",), "default")
    assert timedelta(minutes=115) < person.not_after - utc_now() <= timedelta(hours=2)
    (record,) = site.records("session.started", key_fingerprint=person.fingerprint)
    assert (record["issuer"], record["groups"]) == (issuer.url, ["ops"])
    assert await session.call("GET", "/v1/resources") == {"resources": []}


async def test_bad_tokens_are_refused_and_recorded_within_bounds(site, issuer):
    await site.admit(issuer.settings)
    payload = issuer.token().split(".")[1]
    none = f"{to_base64url(json.dumps({'alg': 'none'}).encode())}.{payload}."
    for token, reason in (
        (issuer.token(aud="another"), "wrong_audience"),
        (issuer.token(exp=1), "token_expired"),
        (issuer.token(nonce="that of the person it was stolen from"), "wrong_nonce"),
        (none, "algorithm_refused"),
    ):
        for _ in range(3):
            with pytest.raises(GatepassError, match=f"cannot log in: {reason}"):
                await trade(site, lambda _, token=token: token)
        # One, or two if the minute in which repeats are counted ended among these.
        assert len(await site.recorded("session.refused", reason=reason, suppressed_count=0)) < 3
    assert not site.records("session.started")
    assert payload not in json.dumps(site.records("session.refused"))


async def test_an_unbound_token_counts_once_even_if_its_mark_is_deleted(site, issuer):
    await site.admit(issuer.settings)
    token = issuer.token()
    await trade(site, lambda _: token)
    for _ in range(2):
        with pytest.raises(GatepassError, match="token_used"):
            await trade(site, lambda _: token)
        with psycopg.connect(site.installation.registry) as registry:
            assert registry.execute("DELETE FROM gatepass_used_signatures").rowcount


async def test_a_token_that_another_replica_took_is_refused(site, issuer):
    await site.admit(issuer.settings)
    token = issuer.token()
    with psycopg.connect(site.installation.registry) as registry:
        registry.execute(
            "INSERT INTO gatepass_used_signatures "
            "VALUES (left(encode(sha256(%s), 'hex'), 32)::uuid, now() + '1 minute')",
            [read_token(token).signed],
        )
    with pytest.raises(GatepassError, match="token_used"):
        await trade(site, lambda _: token)


async def test_the_issuers_outage_refuses_and_its_next_key_counts(site, issuer):
    await site.admit(issuer.settings)
    issuer.answers["/jwks"] = [lambda: web.Response(status=500)]
    with pytest.raises(GatepassError, match="issuer_unavailable"):
        await trade(site, lambda nonce: issuer.token(nonce=nonce))
    (record,) = await site.recorded("session.refused", reason="issuer_unavailable")
    assert "answered 500" in record["detail"]
    issuer.answers.clear()
    issuer.keys = [rsa_key("second")]
    assert await trade(site, lambda nonce: issuer.token(nonce=nonce))


async def test_no_session_is_given_that_the_audit_log_does_not_have(site, issuer):
    await site.admit(issuer.settings)
    with psycopg.connect(site.installation.registry) as registry:

        def token_with_the_log_stuck(nonce):
            registry.execute("LOCK TABLE gatepass_audit_records")
            return issuer.token(nonce=nonce)

        with pytest.raises(GatepassError, match="cannot reach what it depends on"):
            await trade(site, token_with_the_log_stuck)
    site.installation.flush_audit()


async def test_a_gateway_without_login_admits_nobody(site):
    await site.admit(None)
    with pytest.raises(GatepassError, match=r"has no `spec\.login`"):
        await trade(site, pytest.fail)
    with pytest.raises(GatepassError, match="no such Gateway"):
        await trade(site, pytest.fail, "another")


async def test_a_malformed_request_names_its_fault_and_not_its_token(site, issuer):
    await site.admit(issuer.settings)
    token, csr = issuer.token(), signing_request(keys.generate_key()).decode()
    for body, status, message in (
        (token, 400, "the body: Invalid JSON"),
        (json.dumps({"id_token": token}), 400, "csr: Field required"),
        (json.dumps({"id_token": token, "csr": token}), 400, "csr: must be a certificate request"),
        (json.dumps({"id_token": token * 200, "csr": csr}), 413, "size"),
    ):
        with pytest.raises(AuthorityRefusedError, match=f"{status}: .*{message}") as refusal:
            await post(site, body.encode())
        assert "eyJ" not in str(refusal.value)


async def test_logging_out_ends_copies_of_the_key_too(site, issuer):
    await site.admit(issuer.settings)
    session = await trade(site, lambda nonce: issuer.token(nonce=nonce))
    for _ in range(2):
        session.save(site.home)
        assert await log_out(site.address, site.home)
        assert site.home.read(site.address, SESSION_FILE) is None
    assert await log_out(site.address, site.home) is None
    with pytest.raises(AuthorityRefusedError, match="403"):
        await session.call("GET", "/v1/resources")


async def test_logging_out_of_an_unreachable_gateway_deletes_the_key_and_says_so(site, issuer):
    await site.admit(issuer.settings)
    session = await trade(site, lambda nonce: issuer.token(nonce=nonce))
    away = Destination("127.0.0.1", free_port())
    Session.of(away, session.ca_pem, session.credential).save(site.home)
    with pytest.raises(GatepassError, match=f"auth revoke {session.person.fingerprint}"):
        await log_out(away, site.home)
    assert site.home.read(away, SESSION_FILE) is None


async def test_a_session_stores_the_cas_that_the_authority_announces(site, issuer):
    await site.admit(issuer.settings)
    session = await trade(site, lambda nonce: issuer.token(nonce=nonce))
    session.ca_pem += certificate_pem(STRANGER)
    session.save(site.home)
    loaded = Session.load(home=site.home)
    await loaded.refresh_trust()
    assert loaded.ca_pem == site.home.read(site.address, CA_FILE) == site.ca_pem


async def test_an_authority_that_is_behind_does_not_undo_a_rotation(site, issuer):
    await site.admit(issuer.settings)
    session = await trade(site, lambda nonce: issuer.token(nonce=nonce))
    upcoming = CertificateAuthority.generate(utc_now() + timedelta(minutes=1)).certificate
    held = session.ca_pem = site.ca_pem + certificate_pem(upcoming)
    await session.refresh_trust()
    assert session.ca_pem == await anchors.from_memory(site.address, held) == held


async def test_a_ca_counts_only_if_it_was_given_pinned_confirmed_or_remembered(site):
    address, other = site.address, certificate_pem(STRANGER)
    assert await anchors.from_pins(address, [site.pin]) == site.ca_pem
    assert await anchors.on_first_use(address, lambda pins: pins == [site.pin]) == site.ca_pem
    assert await anchors.from_memory(address, site.ca_pem) == site.ca_pem
    for attempt, message in (
        (anchors.from_given(address, other), "certificate is not trusted"),
        (anchors.from_pins(address, [anchors.pin_of(STRANGER)]), "has no CA with that pin"),
        (anchors.on_first_use(address, lambda _: False), f"not trusted yet.*{site.pin}"),
        (anchors.from_memory(address, other), "has changed"),
        (anchors.from_memory(Destination("127.0.0.1", free_port()), other), "cannot reach"),
    ):
        with pytest.raises(GatepassError, match=message):
            await attempt


async def test_an_impostor_gains_nothing_by_offering_the_pinned_ca_beside_its_own(
    site, monkeypatch
):
    real = anchors._offered

    async def both(gateway):
        return [*await real(gateway), STRANGER]

    monkeypatch.setattr(anchors, "_offered", both)
    with pytest.raises(GatepassError, match="certificate is not trusted"):
        await anchors.from_pins(site.address, [anchors.pin_of(STRANGER)])
