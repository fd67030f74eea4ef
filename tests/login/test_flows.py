"""The client's side of both flows, against an issuer that misbehaves on demand."""

import asyncio
import socket
from contextlib import asynccontextmanager

import pytest
from aiohttp import web
from yarl import URL

from gatepass.errors import GatepassError
from gatepass.people.flows import Flows
from gatepass.people.issuer import Issuer
from gatepass.people.oidc import LoginTerms, challenge_for
from tests.support.issuers import CLIENT, free_port
from tests.support.roles import http_get

PENDING = {"error": "authorization_pending"}


def flows(issuer, show=lambda *_: None, **terms):
    terms = LoginTerms(issuer=issuer.url, client_id=CLIENT, **terms)
    return Flows(Issuer(issuer.url, issuer.ca), terms, "the-nonce", show)


@asynccontextmanager
async def browser_flow(issuer, **terms):
    """The running flow, and what it asks of the issuer."""
    shown = asyncio.Queue()
    flow = flows(issuer, lambda url, _: shown.put_nowait(url), **terms)
    task = asyncio.create_task(flow.in_browser())
    try:
        yield task, URL(await asyncio.wait_for(shown.get(), 20)).query
    finally:
        task.cancel()


async def come_back(asked, **query):
    url = URL(asked["redirect_uri"]).with_query({"state": asked["state"], **query})
    return (await http_get(str(url)))[0]


async def test_only_the_answer_with_our_state_is_redeemed_and_with_the_verifier(issuer):
    issuer.answers["/token"] = [{"id_token": "the-token"}]
    async with browser_flow(issuer) as (task, asked):
        assert await come_back(asked, code="planted", state="é") == 400
        assert await come_back(asked, error="access_denied", state="") == 400
        assert await come_back(asked, code="real") == 200
        assert await task == "the-token"
    (form,) = issuer.forms
    assert (form["code"], form["redirect_uri"]) == ("real", asked["redirect_uri"])
    assert challenge_for(form["code_verifier"]) == asked["code_challenge"]
    assert (asked["nonce"], asked["code_challenge_method"]) == ("the-nonce", "S256")
    with pytest.raises(OSError, match="refused"):
        await come_back(asked, code="late")


def test_the_challenge_is_that_of_rfc_7636():
    verifier = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk"
    assert challenge_for(verifier) == "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM"


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ({"code": "c", "iss": "https://localhost/other"}, "is not from"),
        ({"code": "c"}, "is not from"),
        ({"error": "access_denied", "error_description": "\x1b[2Jno"}, r"access_denied: \?\[2Jno"),
        ({}, "without a code"),
    ],
)
async def test_a_wrong_answer_is_not_redeemed(issuer, query, message):
    issuer.metadata["authorization_response_iss_parameter_supported"] = True
    async with browser_flow(issuer) as (task, asked):
        await come_back(asked, **query)
        with pytest.raises(GatepassError, match=message):
            await task
    assert not issuer.forms


async def test_the_first_free_redirect_port_is_taken(issuer):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        ports = taken.getsockname()[1], free_port()
        async with browser_flow(issuer, redirect_ports=ports) as (_, asked):
            assert asked["redirect_uri"] == f"http://127.0.0.1:{ports[1]}/callback"
        with pytest.raises(GatepassError, match="free one, or use --device"):
            await flows(issuer, redirect_ports=ports[:1]).in_browser()


async def test_a_browser_is_sent_only_to_https(issuer):
    issuer.metadata["authorization_endpoint"] = "file:///etc/passwd"
    with pytest.raises(GatepassError, match="not a usable URL"):
        await flows(issuer, show=pytest.fail).in_browser()


async def device_flow(issuer, *answers, pauses=None, **code):
    sound = {"device_code": "d", "user_code": "U", "verification_uri": issuer.url, "expires_in": 99}
    issuer.answers |= {"/device": [sound | code], "/token": list(answers)}

    async def sleep(seconds):
        if pauses is not None:
            pauses.append(seconds)

    return await flows(issuer).on_device(sleep)


async def test_a_device_polls_as_slowly_as_it_is_told_and_outlasts_an_outage(issuer):
    answers = PENDING, {"error": "slow_down"}, lambda: web.Response(status=502), {"id_token": "t"}
    assert await device_flow(issuer, *answers, pauses=(pauses := [])) == "t"
    assert pauses == [5, 5, 10, 20]


@pytest.mark.parametrize(
    ("answer", "code", "message"),
    [
        ({"error": "access_denied"}, {}, "refused: access_denied"),
        (PENDING, {"expires_in": 3, "interval": 0}, "the code expired"),
        ({"access_token": "a"}, {}, "no ID token"),
        (PENDING, {"expires_in": "soon"}, "device code is unusable: expires_in"),
        (PENDING, {"verification_uri": "javascript:0"}, "not a usable URL"),
    ],
)
async def test_a_device_flow_that_fails_says_why(issuer, answer, code, message):
    with pytest.raises(GatepassError, match=message):
        await device_flow(issuer, answer, **code)


async def test_a_device_flow_needs_the_gateway_and_the_issuer_to_offer_it(issuer):
    with pytest.raises(GatepassError, match="does not allow the device flow"):
        await flows(issuer, device_flow=False).on_device()
    issuer.metadata["device_authorization_endpoint"] = None
    with pytest.raises(GatepassError, match="has no device_authorization_endpoint"):
        await flows(issuer).on_device()
