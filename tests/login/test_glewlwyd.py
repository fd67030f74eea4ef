"""Both flows, by the real command, against an issuer that others wrote."""

import asyncio

import pytest

from gatepass.people.sessions import Session
from tests.support.issuers import Glewlwyd
from tests.support.people import access_policy, reaching
from tests.support.policy import backend

OPS_MAY = 'permit(principal in Group::"ops", action in Action::"use", resource);'


@pytest.fixture(scope="module")
def glewlwyd(tmp_path_factory):
    with Glewlwyd(tmp_path_factory.mktemp("glewlwyd")).running() as running:
        yield running


async def test_a_browser_login_reaches_a_service_until_logout(site, glewlwyd, upstream):
    echo = backend(f"tcp://{upstream.address}", name="echo", kind="tcp")
    await site.admit(glewlwyd.settings, echo, access_policy(OPS_MAY))

    me = await site.log_in(glewlwyd.visit, "--gateway", site.address, "--ca-pin", site.pin)

    assert me["groups"] == ["dev", "ops"]
    (record,) = site.records("session.started", key_fingerprint=me["key_fingerprint"])
    assert (record["identity"], record["name"]) == (me["identity"], "alice@example.com")
    assert record["token_bound"] is True
    session = Session.load(home=site.home)
    state = site.installation.roles.state
    async with reaching(state, session, "Backend default/echo") as (caller, granted):
        tunnel = await caller.connect(str(granted.destination))
        assert await tunnel.echoes()
        assert (await site.run("logout"))[0] == 0
        assert await tunnel.is_cut()
    assert not list(site.home.path.rglob("*.key"))


async def test_a_device_login_works_before_and_after_the_issuer_changes_its_key(site, glewlwyd):
    await site.admit(glewlwyd.settings)
    where = "--gateway", site.address, "--ca-cert", site.ca_file
    first = await site.log_in(glewlwyd.visit, "--device", *where)
    await asyncio.to_thread(glewlwyd.rotate)

    second = await site.log_in(glewlwyd.visit, "--device")

    assert (second["identity"], second["groups"]) == (first["identity"], ["dev", "ops"])
    assert second["key_fingerprint"] != first["key_fingerprint"]
    assert site.records("session.ended", key_fingerprint=first["key_fingerprint"])
