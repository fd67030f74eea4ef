"""How the authority gets an issuer's keys, and when it asks again."""

import asyncio

import pytest
from aiohttp import web

from gatepass.people.id_tokens import is_signed, read_token
from gatepass.people.issuer import MAX_ANSWER_BYTES, Issuer
from gatepass.people.networks import proxy_for
from gatepass.people.oidc import DISCOVERY_PATH, IssuerError, check_url
from gatepass_operator.authority.issuers import FRESH_SECONDS, IssuerKeys
from tests.support.issuers import ScriptedIssuer, claims_from, rsa_key, signed


class Verifier:
    def __init__(self, issuer, ca=None, spacing=0):
        self.now = 0.0
        client = Issuer(issuer.url, ca or issuer.ca)
        self._keys = IssuerKeys(client, spacing=spacing, clock=lambda: self.now)

    async def accepts(self, text):
        token = read_token(text)
        return is_signed(token, await self._keys.for_token(token))


async def test_a_new_key_counts_at_once_and_then_the_withdrawn_one_does_not(issuer):
    verifier, old = Verifier(issuer), issuer.token()
    assert await verifier.accepts(old)
    assert await verifier.accepts(issuer.token())
    assert issuer.asked["/jwks"] == 1
    issuer.keys = [rsa_key("second")]
    assert await verifier.accepts(issuer.token())
    assert not await verifier.accepts(old)


async def test_a_withdrawn_key_lapses_even_if_nobody_shows_a_new_one(issuer):
    verifier, old = Verifier(issuer), issuer.token()
    assert await verifier.accepts(old)
    issuer.keys = [rsa_key("second")]
    verifier.now += FRESH_SECONDS
    assert not await verifier.accepts(old)


async def test_forged_tokens_share_a_fetch_that_they_cannot_hurry(issuer):
    verifier = Verifier(issuer, spacing=3600)
    forged = signed(claims_from(issuer.url), rsa_key("second"))
    assert not any(await asyncio.gather(*(verifier.accepts(forged) for _ in range(50))))
    assert issuer.asked["/jwks"] == 1
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(verifier.accepts(forged), 0.2)
    assert await verifier.accepts(issuer.token())
    assert issuer.asked["/jwks"] == 1


async def test_keys_outlast_a_failed_fetch_only_while_they_are_fresh(issuer):
    verifier = Verifier(issuer)
    assert await verifier.accepts(issuer.token())
    issuer.answers["/jwks"] = [lambda: web.Response(status=500)]
    with pytest.raises(IssuerError, match="answered 500"):
        await verifier.accepts(signed(claims_from(issuer.url), rsa_key("second")))
    assert await verifier.accepts(issuer.token())
    verifier.now += FRESH_SECONDS
    with pytest.raises(IssuerError, match="answered 500"):
        await verifier.accepts(issuer.token())


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda: web.Response(status=302, headers={"Location": "/realm/jwks"}), "answered 302"),
        (lambda: web.Response(text="<html>"), "not in JSON"),
        (lambda: web.Response(body=b" " * (MAX_ANSWER_BYTES + 1)), "sent over"),
        ({"issuer": "https://localhost/other", "jwks_uri": ""}, "must match exactly"),
        ({"issuer": 7}, "discovery document is unusable: issuer"),
    ],
    ids=["redirect", "html", "huge", "another issuer", "malformed"],
)
async def test_an_unusable_discovery_document_refuses(issuer, answer, message):
    issuer.answers[DISCOVERY_PATH] = [answer]
    with pytest.raises(IssuerError, match=message):
        await Verifier(issuer).accepts(issuer.token())
    assert not issuer.asked["/jwks"]


async def test_the_issuers_certificate_is_verified(issuer):
    with pytest.raises(IssuerError, match="is not trusted"):
        await Verifier(issuer, ca=ScriptedIssuer().ca).accepts(issuer.token())
    assert not issuer.asked


async def test_keys_are_not_fetched_in_the_clear(issuer, upstream):
    issuer.metadata["jwks_uri"] = f"http://{upstream.address}/jwks"
    with pytest.raises(IssuerError, match="must be https"):
        await Verifier(issuer).accepts(issuer.token())
    assert upstream.connections == 0


@pytest.mark.parametrize(
    "url",
    [
        "http://id.example.com/",
        "http://127.0.0.1.example.com/",
        "http://127.0.0.1@id.example.com/",
        "file:///etc/passwd",
        "https://id.example.com/\x1b[2J",
        "https://[/",
        "--flag",
    ],
)
def test_development_allows_plain_http_on_loopback_and_nothing_more(url):
    assert check_url("http://127.0.0.1:5556/a?b", development=True).port == 5556
    with pytest.raises(IssuerError) as refusal:
        check_url(url, development=True)
    assert str(refusal.value).isprintable()


def test_the_environments_proxy_is_for_neither_loopback_nor_its_exceptions(monkeypatch):
    monkeypatch.setenv("https_proxy", "localhost:3128")
    monkeypatch.setenv("no_proxy", ".internal")
    assert proxy_for("id.example.com", 443) == "http://localhost:3128"
    assert proxy_for("id.internal", 443) is proxy_for("127.0.0.1", 443) is None
