import asyncio
import gzip
import json
from ipaddress import ip_address, ip_network

import pytest
from aiohttp import web

from gatepass.aauth.errors import SignatureError
from gatepass.aauth.messages import KeyRef, Options
from gatepass.http.origins import parse_origin
from gatepass_dataplane.aauth import discovery, shelves
from gatepass_dataplane.aauth.fetching import fresh_seconds
from gatepass_dataplane.aauth.reach import Reach
from tests.support.waiting import eventually

METADATA = "/.well-known/aauth-agent.json"
OK, UNFETCHED, UNKNOWN = (200, None), (401, "invalid_key"), (401, "unknown_key")


@pytest.fixture
async def door(door):
    door.govern(allowInsecureHttpIssuer=True)
    return door


async def test_a_hundred_cold_requests_cause_one_fetch(door, issuer):
    replies = await asyncio.gather(*(door.ask(issuer.signer()) for _ in range(100)))
    assert {each.status for each in replies} == {200}
    assert sum(each.body["waited"] for each in replies) > 1
    assert issuer.hits == {METADATA: 1, "/jwks": 1}
    assert (await door.ask(issuer.signer())).body["waited"] is False


async def test_each_document_has_its_own_keys(door, issuer, new_issuer):
    other = await new_issuer()
    issuer.pages["/other"] = lambda: web.json_response(other.key.jwks())
    issuer.pages["/.well-known/aauth-person.json"] = lambda: web.json_response(
        {"jwks_uri": f"{issuer.url}/other"}
    )
    assert (await door.ask(issuer.signer())).outcome == OK
    assert (await door.ask(issuer.signer(dwk="aauth-person.json"))).outcome == UNKNOWN
    assert (await door.ask(other.signer(id=issuer.url, dwk="aauth-person.json"))).outcome == OK


@pytest.mark.parametrize("same_kid", [False, True])
async def test_a_rotation_is_followed_at_once_and_then_once_a_minute(door, issuer, same_kid):
    old = issuer.signer()
    assert (await door.ask(old)).outcome == OK
    issuer.rotate(same_kid=same_kid)
    assert (await door.ask(issuer.signer())).outcome == OK
    assert (await door.ask(old)).status == 401

    issuer.rotate(same_kid=same_kid)
    assert {(await door.ask(issuer.signer())).status for _ in range(5)} == {401}
    assert issuer.fetches == 2
    door.skew = 61
    assert ((await door.ask(issuer.signer())).outcome, issuer.fetches) == (OK, 3)


async def test_only_a_listed_issuer_is_refetched_more_often(door, new_issuer):
    listed, stranger = await new_issuer(), await new_issuer()
    settings = {"issuers": [listed.url], "discovery": {"refetchInterval": "10s"}}
    door.govern(allowInsecureHttpIssuer=True, **settings)
    for door.skew in (0, 1, 12):
        for each in (listed, stranger):
            assert (await door.ask(each.signer(kid="absent"))).outcome == UNKNOWN
    assert (listed.fetches, stranger.fetches) == (3, 2)


async def test_a_withdrawn_key_ends_when_the_cache_does(door, issuer):
    issuer.jwks_headers = {"Cache-Control": "max-age=1000"}
    holder = issuer.holder("agent")
    assert (await door.ask(holder)).outcome == OK
    issuer.rotate()
    door.skew = 900
    assert (await door.ask(holder)).outcome == OK
    door.skew = 1001
    assert (await door.ask(holder)).outcome == UNKNOWN


async def test_good_keys_outlast_an_outage_for_a_day(door, issuer):
    assert (await door.ask(issuer.signer())).outcome == OK
    issuer.pages["/jwks"] = lambda: web.Response(status=500)
    door.skew = 301
    assert [(await door.ask(issuer.signer())).outcome for _ in range(3)] == [OK] * 3
    assert issuer.fetches == 2
    door.skew = shelves.KEPT_SECONDS + 1
    assert (await door.ask(issuer.signer())).outcome == UNFETCHED


async def test_a_failure_is_remembered_for_longer_each_time(door, issuer):
    issuer.pages["/jwks"] = lambda: web.Response(status=404)
    seen = []
    for door.skew in (0, 0, 6, 12, 17, 30):
        assert (await door.ask(issuer.signer())).outcome == UNFETCHED
        seen.append(issuer.fetches)
    assert seen == [1, 1, 2, 2, 3, 3]
    issuer.pages.clear()
    door.skew = 38
    assert (await door.ask(issuer.signer())).outcome == OK


async def test_keys_outlive_an_edit_but_serve_no_other_settings(door, new_issuer, tmp_path):
    issuer = await new_issuer(tmp_path)
    trusting = {"issuers": [issuer.url], "discovery": {"ca": issuer.ca}}
    for edit in ({}, {"requiredScheme": "jwks_uri"}):
        door.govern(**trusting, **edit)
        assert ((await door.ask(issuer.signer())).outcome, issuer.fetches) == (OK, 1)
    for name, spec in (
        ("default/policy", {"issuers": [issuer.url]}),
        ("other/policy", {"issuers": [issuer.url]}),
        ("other/policy", {"allowInsecureHttpIssuer": True, "discovery": {"ca": issuer.ca}}),
    ):
        door.govern(name, **spec)
        assert (await door.ask(issuer.signer())).outcome == UNFETCHED


async def test_a_certificate_must_name_the_issuer(door, new_issuer, tmp_path):
    issuer = await new_issuer(tmp_path, "other.example")
    door.govern(issuers=[issuer.url], discovery={"ca": issuer.ca})
    assert ((await door.ask(issuer.signer())).outcome, issuer.hits) == (UNFETCHED, {})


async def test_static_keys_need_no_fetch_and_serve_one_policy(door, issuer):
    issuer.url = "https://issuer.example"
    keys = [{"issuer": issuer.url, "jwks": json.dumps(issuer.key.jwks())}]
    door.govern(issuers=[issuer.url], staticKeys=keys)
    holder = issuer.holder("agent")
    assert (await door.ask(holder)).body["waited"] is False
    assert (await door.ask(issuer.signer(kid="absent"))).outcome == UNKNOWN
    door.govern("other/policy", issuers=[issuer.url])
    assert (await door.ask(holder)).outcome == UNFETCHED


@pytest.fixture
async def listener(stack):
    """Counts connections."""
    seen = []
    server = await asyncio.start_server(lambda _, w: seen.append(w.close()), "127.0.0.1", 0)
    stack.callback(server.close)
    return server.sockets[0].getsockname()[1], seen


@pytest.mark.parametrize(
    ("url", "is_insecure", "is_dialled"),
    [
        ("https://127.0.0.1", True, True),
        ("http://localhost", True, True),
        ("https://127.0.0.1", False, False),
        ("https://localhost", False, False),
        ("http://localhost", False, False),
        ("https://inward.example", True, False),
        ("http://inward.example", True, False),
        ("https://2130706433", True, False),
        ("https://127.1", True, False),
    ],
)
async def test_loopback_must_be_allowed_and_named(
    door, issuer, listener, url, is_insecure, is_dialled
):
    port, seen = listener
    door.names = dict.fromkeys(("inward.example", "2130706433", "127.1"), ("127.0.0.1",))
    door.govern(allowInsecureHttpIssuer=is_insecure)
    headers = door.sign(issuer.signer())
    headers["signature-key"] = headers["signature-key"].replace(issuer.url, f"{url}:{port}")
    assert ((await door.send(headers)).outcome, bool(seen)) == (UNFETCHED, is_dialled)


@pytest.mark.parametrize(
    ("address", "by_default", "with_networks"),
    [
        ("93.184.215.14", True, True),
        ("10.20.0.9", False, True),
        ("::ffff:10.20.0.9", False, True),
        ("10.21.0.9", False, False),
        ("100.64.0.1", False, False),
        ("169.254.1.1", False, False),
        ("fd00::1", False, False),
        ("::ffff:127.0.0.1", False, False),
        ("0.0.0.0", False, False),
    ],
)
def test_a_name_reaches_only_public_addresses_and_listed_networks(
    address, by_default, with_networks
):
    origin, found = parse_origin("https://issuer.example"), [ip_address(address)]
    wide = Reach(True, True, (ip_network("10.20.0.0/16"),))
    assert bool(Reach().admitted(origin, found)) == by_default
    assert bool(wide.admitted(origin, found)) == with_networks


async def test_a_caller_cannot_tell_why_a_fetch_failed(door, issuer):
    door.names["inward.example"] = ["127.0.0.1"]
    issuer.pages[METADATA] = lambda: web.Response(status=403)
    urls = "https://inward.example", "https://absent.example", issuer.url
    replies = {url: await door.ask(issuer.signer(id=url)) for url in urls}
    assert len({reply.body["detail"].replace(url, "") for url, reply in replies.items()}) == 1


@pytest.mark.parametrize("kind", ["redirect", "large", "compressed", "not json"])
async def test_a_wrong_answer_gives_no_key(door, issuer, kind):
    good = json.dumps(issuer.key.jwks()).encode()
    issuer.pages["/moved"] = lambda: web.Response(body=good)
    issuer.pages["/jwks"] = {
        "redirect": lambda: web.Response(status=302, headers={"Location": "/moved"}),
        "large": lambda: web.Response(body=good + b" " * (64 << 10)),
        "compressed": lambda: web.Response(
            body=gzip.compress(good), headers={"Content-Encoding": "gzip"}
        ),
        "not json": lambda: web.Response(body=b"<html>"),
    }[kind]
    assert ((await door.ask(issuer.signer())).outcome, issuer.hits["/moved"]) == (UNFETCHED, 0)


async def test_a_silent_issuer_is_given_up_on(door, issuer, monkeypatch):
    monkeypatch.setattr(discovery, "TIMEOUT", 0.2)
    issuer.open.clear()
    assert (await door.ask(issuer.signer())).outcome == UNFETCHED


async def test_proxy_variables_are_ignored(door, issuer, listener, monkeypatch):
    port, seen = listener
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{port}")
    assert ((await door.ask(issuer.signer())).outcome, seen) == (OK, [])


async def test_a_jwks_elsewhere_needs_admission(door, issuer, new_issuer):
    elsewhere = await new_issuer()
    issuer.metadata["jwks_uri"] = f"{elsewhere.url}/jwks"
    signer = elsewhere.signer(id=issuer.url)
    assert ((await door.ask(signer)).outcome, elsewhere.fetches) == (UNFETCHED, 0)
    door.govern(allowInsecureHttpIssuer=True, discovery={"jwksOrigins": [elsewhere.url]})
    assert (await door.ask(signer)).outcome == OK


@pytest.mark.parametrize(
    ("named", "is_strict", "reason"),
    [
        (None, False, None),
        (None, True, "issuer_missing"),
        ("https://a.example", False, "issuer_mismatch"),
    ],
)
async def test_metadata_must_name_its_issuer(door, issuer, named, is_strict, reason):
    issuer.metadata["issuer"] = named
    door.govern(allowInsecureHttpIssuer=True, strictDrafts=is_strict)
    assert (await door.ask(issuer.signer())).body.get("reason") == reason


async def test_varying_the_document_does_not_flood_an_issuer(door, issuer):
    door.govern(allowInsecureHttpIssuer=True, issuers=[issuer.url])
    statuses = [(await door.ask(issuer.signer(dwk=f"{n}.json"))).status for n in range(10)]
    assert (statuses, issuer.fetches) == ([200] * 8 + [503] * 2, 8)
    assert (await door.ask(issuer.signer())).outcome == OK


async def test_strangers_neither_starve_nor_evict_a_listed_issuer(
    new_door, new_issuer, monkeypatch
):
    monkeypatch.setattr(discovery, "STRANGERS", shelves.Capacity(2, 1 << 20, fetches=1))
    monkeypatch.setattr(shelves, "_QUEUE_SECONDS", 0.05)
    door = await new_door()
    listed, slow, *others = [await new_issuer() for _ in range(5)]
    door.govern(allowInsecureHttpIssuer=True, issuers=[listed.url])
    slow.open.clear()
    held = asyncio.create_task(door.ask(slow.signer()))
    await eventually(lambda: slow.hits)
    assert (await door.ask(others[0].signer())).outcome == (503, "discovery_busy")
    assert (await door.ask(listed.signer())).outcome == OK
    slow.open.set()
    assert (await held).outcome == OK

    for each in (*others, slow, listed):
        assert (await door.ask(each.signer())).outcome == OK
    assert (slow.fetches, listed.fetches) == (2, 1)


async def test_the_cache_is_bounded_in_bytes_and_drops_failures_first(
    new_door, issuer, monkeypatch
):
    size = len(json.dumps(issuer.key.jwks()))
    monkeypatch.setattr(discovery, "STRANGERS", shelves.Capacity(8, size * 2, fetches=1))
    door = await new_door()
    door.govern(allowInsecureHttpIssuer=True)
    await door.ask(issuer.signer())
    for number in range(12):
        await door.ask(issuer.signer(id=f"https://absent-{number}.example"))
    assert ((await door.ask(issuer.signer())).outcome, issuer.fetches) == (OK, 1)
    for role in ("person", "access", "agent"):
        await door.ask(issuer.signer(dwk=f"aauth-{role}.json"))
    assert issuer.fetches == 4


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({}, None),
        ({"Cache-Control": "public, Max-Age=600", "Age": "100"}, 500),
        ({"Cache-Control": "max-age=600, no-store"}, 0),
        ({"Cache-Control": "s-maxage=600"}, None),
        ({"Expires": "Thu, 01 Jan 1970 00:10:00 GMT"}, 600),
        ({"Expires": "-1"}, 0),
    ],
)
def test_an_issuer_says_how_long_its_keys_are_fresh(headers, seconds):
    assert fresh_seconds(headers, 0) == seconds


async def test_one_lookup_for_a_command_tells_the_cause(issuer):
    wanted = KeyRef(issuer.url, "aauth-agent.json", issuer.kid)
    key = await discovery.discover_once(wanted, Options(allow_loopback_http=True), None)
    assert key.thumbprint == issuer.key.thumbprint
    with pytest.raises(SignatureError, match="is not https"):
        await discovery.discover_once(wanted, Options(), None)
