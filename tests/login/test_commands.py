"""`login`, `whoami` and `logout` with the development issuer, and that issuer's own guards."""

import asyncio
import json
import os
import pty
import re
import subprocess
import sys

import httpx
import pytest
from yarl import URL

from gatepass.errors import InvalidValueError
from gatepass.people.flows import Flows
from gatepass.people.id_tokens import read_token
from gatepass.people.issuer import Issuer
from gatepass.people.oidc import LoginTerms, challenge_for
from gatepass_cli import dev_issuer
from gatepass_cli.dev_issuer import DevIssuer, parse_users
from tests.support.programs import GATEPASS
from tests.support.roles import http_get

ASKED = {
    "client_id": "gatepass",
    "redirect_uri": "http://127.0.0.1:1/callback",
    "code_challenge": challenge_for("verifier"),
    "code_challenge_method": "S256",
    "login_hint": "alice",
}


async def test_from_a_first_login_to_logout(site, tmp_path):
    issuer = site.start("dev-issuer", "--port", "0", "--user", "alice=dev,ops", "--user", "bob")
    (url,) = await issuer.until(lambda: re.findall(r"^(http\S+)\n", issuer.log, re.M), "its URL")
    await site.admit({"issuer": url, "clientId": "gatepass", "development": True})

    status, said = await site.run("login", "--gateway", site.address)
    assert (status, site.pin in said, site.home.path.exists()) == (1, True, False)

    browser = tmp_path / "browser"
    browser.write_text(
        f"#!{sys.executable}\nimport sys, urllib.request as r\n"
        "r.build_opener(r.ProxyHandler({})).open(sys.argv[1])\n"
    )
    browser.chmod(0o700)
    keyboard, terminal = pty.openpty()
    os.write(keyboard, b"y\n")
    login = await asyncio.to_thread(
        subprocess.run,
        [GATEPASS, "login", "--gateway", str(site.address), "--user", "alice"],
        env={**os.environ, "GATEPASS_HOME": str(site.home.path), "BROWSER": str(browser)},
        stdin=terminal,
        capture_output=True,
        text=True,
        timeout=90,
    )
    os.close(keyboard)
    os.close(terminal)
    assert site.pin in login.stderr
    assert "identity  user:alice\ngroups    dev, ops\n" in login.stdout, login.stderr

    me = json.loads((await site.run("whoami", "--json"))[1])
    assert (me["identity"], me["gateway"]) == ("user:alice", str(site.address))
    assert me["ca_pins"] == [site.pin]
    assert await site.run("logout") == (0, f"logged user:alice out of {site.address}\n")
    status, said = await site.run("whoami")
    assert (status, "not logged in" in said) == (1, True)


@pytest.fixture
async def development():
    issuer = DevIssuer(parse_users(["alice=dev", "<b>ob"]))
    async with issuer.serving(0), httpx.AsyncClient(base_url=issuer.url, trust_env=False) as client:
        yield issuer, client


async def test_the_device_flow_waits_until_somebody_is_chosen(development):
    issuer, _ = development
    shown, pages = [], []

    async def meanwhile(_seconds):
        pages.append((await http_get(shown[0] + "&login_hint=alice" * len(pages)))[1])

    terms = LoginTerms(issuer=issuer.url, client_id="gatepass")
    flows = Flows(
        Issuer(issuer.url, development=True), terms, "n", lambda url, _: shown.append(url)
    )
    claims = read_token(await flows.on_device(meanwhile)).payload
    assert (claims["sub"], claims["groups"], claims["nonce"]) == ("alice", ["dev"], "n")
    assert "&lt;b&gt;ob</a>" in pages[0]


@pytest.mark.parametrize(
    ("change", "statuses"),
    [
        ({}, [200, 400]),
        ({"code_verifier": "another"}, [400, 400]),
        ({"client_id": "x"}, [400, 400]),
    ],
)
async def test_a_code_counts_once_and_for_whoever_asked(development, change, statuses):
    _, client = development
    back = URL((await client.get("/authorize", params=ASKED)).headers["Location"])
    form = ASKED | {"code": back.query["code"], "code_verifier": "verifier"}
    answers = [await client.post("/token", data=data) for data in (form | change, form)]
    assert [answer.status_code for answer in answers] == statuses


@pytest.mark.parametrize(
    "change", [{"redirect_uri": "http://example.com/"}, {"code_challenge_method": "plain"}]
)
async def test_a_code_goes_only_to_loopback_and_with_pkce(development, change):
    _, client = development
    assert (await client.get("/authorize", params=ASKED | change)).status_code == 400


async def test_it_answers_only_under_its_own_name_and_to_its_own_user(development, monkeypatch):
    _, client = development
    assert (await client.get("/jwks")).status_code == 200
    assert (await client.get("/jwks", headers={"Host": "example.com"})).status_code == 421
    if sys.platform == "linux":
        monkeypatch.setattr(dev_issuer, "owner_of", lambda *_: os.geteuid() + 1)
        assert (await client.get("/jwks")).status_code == 403


@pytest.mark.parametrize("texts", [["=dev"], ["alice=dev,"], ["alice", "alice=ops"]])
def test_a_malformed_user_is_refused(texts):
    with pytest.raises(InvalidValueError):
        parse_users(texts)
