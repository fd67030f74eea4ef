"""People who ask and approve with the real commands, at a real `up`."""

import asyncio
import json
import secrets
import subprocess
import sys
from datetime import timedelta

import psycopg
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from gatepass.approvals import client
from gatepass.joining.calls import AuthorityRefusedError
from gatepass.people import sessions
from gatepass.people.grants import GrantRefusedError, grant
from gatepass.people.home import HOME_VARIABLE, Home
from gatepass.times import utc_now
from gatepass_cli.main import main
from tests.support.caller import calling
from tests.support.people import as_caller, log_in, people_gateway
from tests.support.policy import access_policy, backend, secret
from tests.support.programs import GATEPASS
from tests.support.roles import run
from tests.support.tunnel import free_port
from tests.support.waiting import eventually

POLICY = """
permit(principal in Group::"dev", action in Action::"use", resource) when { context.approved };
permit(principal in Group::"dev", action in Action::"use", resource == Backend::"default/open");
permit(principal in Group::"leads", action == Action::"approve", resource);
permit(principal in Group::"dev", action == Action::"approve", resource) when { context.approved };
"""
THRESHOLDS = {"default": 2, "environments": {"production": 3}, "maxDuration": "2h"}
TERMS = {
    "open": {},
    "cache": {"environment": "production", "approvals": 1},
    "queue": {"environment": "staging"},
    "vault": {"environment": "production"},
}
CACHE, QUEUE = "Backend default/cache", "Backend default/queue"


class Office:
    def __init__(self, installation, folder, monkeypatch, capsys):
        self.installation, self.up, self._folder = installation, installation.up, folder
        self._monkeypatch, self._capsys = monkeypatch, capsys
        self.state = installation.state.path

    def person(self, name, *groups, **options):
        """Under a name of this test's own, since the installation is shared."""
        subject = f"{name}-{secrets.token_hex(3)}"
        return log_in(self.state, self.up.address, subject, groups, **options)

    def home(self, session):
        folder = self._folder / session.person.fingerprint[-12:]
        session.save(Home(folder))
        return str(folder)

    async def run(self, session, *arguments):
        """In this process, which spares each call the time of its imports."""

        def status():
            try:
                main()
            except SystemExit as ending:
                return ending.code

        self._monkeypatch.setenv(HOME_VARIABLE, self.home(session))
        self._monkeypatch.setattr(sys, "argv", ["gatepass", *map(str, arguments)])
        self._capsys.readouterr()
        code = await asyncio.to_thread(status)
        return subprocess.CompletedProcess(sys.argv, code, *self._capsys.readouterr())

    async def says(self, session, *arguments):
        done = await self.run(session, *arguments)
        assert not done.returncode, done.stderr
        return done.stdout

    async def fails(self, session, *arguments):
        done = await self.run(session, *arguments)
        assert done.returncode, done.stdout
        return done.stderr

    def records(self, event, text):
        with psycopg.connect(self.installation.registry) as registry:
            query = """SELECT details FROM gatepass_audit_records
                       WHERE event = %s AND strpos(details, %s) > 0 ORDER BY at, seq"""
            return [json.loads(each) for (each,) in registry.execute(query, (event, text))]

    async def publish(self, upstream, *more, **settings):
        url = f"tcp://{upstream.address}"
        documents = [
            people_gateway(approvals=THRESHOLDS | settings),
            access_policy(POLICY),
            *(backend(url, name=name, kind="tcp", access=terms) for name, terms in TERMS.items()),
        ]
        await asyncio.to_thread(self.installation.publish, [*documents, *more])


@pytest.fixture
def bare_office(shared_installation, tmp_path, monkeypatch, capsys):
    yield Office(shared_installation, tmp_path, monkeypatch, capsys)
    assert "Traceback" not in (log := shared_installation.new_log()), log


@pytest.fixture
async def office(bare_office, upstream):
    await bare_office.publish(upstream)
    return bare_office


async def refusal(session, key):
    with pytest.raises(GrantRefusedError) as refused:
        await grant(session, key)
    return refused.value.reason


async def test_two_approvers_open_one_resource_to_one_person(office):
    alice, dan = office.person("alice", "dev", "leads"), office.person("dan", "dev")
    bob, carol = office.person("bob", "leads"), office.person("carol", "leads")
    assert await refusal(alice, QUEUE) == "approval_required"
    asked = "request-access", "queue", "--reason", "INC-7 \u043e", "--for", "90m", "--json"
    filed = json.loads(await office.says(alice, *asked))
    it = filed["id"]
    assert (filed["approvals_needed"], filed["details"]["duration_seconds"]) == (2, 5400)
    assert "still waits" in (await office.run(alice, *asked)).stderr

    assert r"  summary    INC-7 \u043e" in await office.says(bob, "requests")
    assert await office.says(dan, "requests") == "nothing waits for approval\n"
    assert "no policy lets you" in await office.fails(dan, "approve", it)
    assert "no policy lets you" in await office.fails(dan, "deny", it)
    assert "your own" in await office.fails(alice, "approve", it)
    said = await office.says(bob, "approve", it)
    assert said == f"approved {it} as {bob.person.identity}; it has 1 of 2 approvals\n"
    bob_again = log_in(office.state, office.up.address, bob.person.identity[5:], ["leads"])
    assert "already" in await office.fails(bob_again, "approve", it)
    assert f"1 of 2 approvals, {bob.person.identity}" in await office.says(alice, "requests")
    assert await refusal(alice, QUEUE) == "approval_required"

    await office.says(carol, "approve", it, "--comment", "go ahead")
    granted = await grant(alice, QUEUE)
    async with calling(office.up.address, office.up.ca, as_caller(alice)) as caller:
        assert await (await caller.connect(str(granted.destination))).echoes()
    assert await refusal(alice, CACHE) == await refusal(dan, QUEUE) == "approval_required"
    assert "already approved" in await office.fails(bob, "deny", it)

    approvers = [bob.person.identity, carol.person.identity]
    assert office.records("approval.requested", it)[0]["justification"] == "INC-7 \u043e"
    votes = office.records("approval.voted", it)
    assert [(each["by"], each["policies"]) for each in votes] == [
        (by, ["default/access"]) for by in approvers
    ]
    assert [each["by"] for each in office.records("approval.decided", it)] == approvers
    assert office.records("grant.issued", it)
    refused = {(each["by"], each["attempt"]) for each in office.records("approval.refused", it)}
    assert {(dan.person.identity, "denied"), (alice.person.identity, "approved")} <= refused


async def test_thresholds_cascade_and_only_a_request_that_could_help_is_filed(office):
    alice, outsider = office.person("alice", "dev"), office.person("eve")
    for name, needed in (("cache", 1), ("vault", 3), ("queue", 2)):
        filed = await client.request_access(alice, f"Backend default/{name}", "why")
        assert (filed["approvals_needed"], filed["details"]["duration_seconds"]) == (needed, 3600)
        withdrawn = await client.decide(alice, filed["id"], "denied")
        assert withdrawn["outcome"] == "denied"
    for who, key, reason, lasts, why in (
        (alice, "Backend default/open", "why", None, "409: you need no approval"),
        (alice, "Backend default/nothing", "why", None, "403: no approval would"),
        (outsider, CACHE, "why", None, "403: no approval would"),
        (alice, CACHE, " ", None, "400: give a reason"),
        (alice, CACHE, "two\nlines", None, "400: a reason is one line"),
        (alice, CACHE, "why", timedelta(hours=2, seconds=1), "400: access lasts at most 2h"),
        (alice, CACHE, "why", timedelta(), "400: duration_seconds"),
    ):
        with pytest.raises(AuthorityRefusedError, match=why):
            await client.request_access(who, key, reason, lasts)
    for request_id, why in ((filed["id"], "no request"), ("0" * 16, "no request"), ("%00", "400")):
        with pytest.raises(AuthorityRefusedError, match=why):
            await outsider.call("GET", f"/v1/requests/{request_id}")
    assert await client.list_requests(alice) == ([], True)


async def test_access_ends_with_its_approval_and_gives_no_right_to_approve(office):
    alice, dan = office.person("alice", "dev"), office.person("dan", "dev")
    dans = await client.request_access(dan, CACHE, "why")
    filed = await client.request_access(alice, CACHE, "why", timedelta(seconds=5))
    await client.decide(office.person("bob", "leads"), filed["id"], "approved")
    granted = await grant(alice, CACHE)
    async with calling(office.up.address, office.up.ca, as_caller(alice)) as caller:
        tunnel = await caller.connect(str(granted.destination))
        assert await tunnel.echoes()
        with pytest.raises(AuthorityRefusedError, match="no policy lets you"):
            await client.decide(alice, dans["id"], "approved")
        assert await tunnel.is_cut()
    assert await refusal(alice, CACHE) == "approval_required"
    await client.decide(dan, dans["id"], "denied")


async def test_waiting_ends_with_the_administrators_vote_or_a_denial(office):
    bob = office.person("bob", "leads")

    async def wait_as(person, *decide):
        asked = GATEPASS, "request-access", "default/cache", "--reason", "why", "--wait"
        waiting = asyncio.create_task(run(*asked, env={HOME_VARIABLE: office.home(person)}))

        async def listed():
            return waiting.done() or (await client.list_requests(person))[0]

        (request,) = await eventually(listed, "the request", 60)
        await office.says(bob, *decide, request["id"])
        return await waiting

    approved = await wait_as(office.person("alice", "dev"), "approve", "--state", office.state)
    assert (approved.returncode, "approved by administrator:" in approved.stdout) == (0, True)
    denied = await wait_as(office.person("dan", "dev"), "deny", "--comment", "not today")
    assert denied.returncode == 1
    assert f"denied by {bob.person.identity}: not today" in denied.stderr


async def test_a_session_that_is_over_decides_nothing(office, monkeypatch):
    alice, bob = office.person("alice", "dev"), office.person("bob", "leads")
    it = (await client.request_access(alice, CACHE, "why"))["id"]
    await bob.call("POST", "/v1/logout")
    with pytest.raises(AuthorityRefusedError, match="ended"):
        await client.decide(bob, it, "approved")
    with pytest.raises(AuthorityRefusedError):
        await client.decide(office.person("bob", "leads", gateway="other"), it, "approved")
    await client.decide(alice, it, "denied")
    monkeypatch.setattr(sessions, "utc_now", lambda: utc_now() + timedelta(days=1))
    assert "expired" in (error := await office.fails(alice, "approve", it))
    assert "--admin" in error


async def test_the_variable_names_the_gateway_and_gives_way_to_state(office, monkeypatch):
    alice, elsewhere = office.person("alice", "dev"), f"127.0.0.1:{free_port()}"
    monkeypatch.setenv("GATEPASS_GATEWAY", elsewhere)
    for command in ("requests", f"approve {'0' * 16}", "request-access cache --reason why"):
        assert f"login --gateway {elsewhere}" in await office.fails(alice, *command.split())
    await office.says(alice, "requests", "--state", office.state)


async def test_a_session_ends_with_its_issuer(office):
    earlier = office.person("alice", "dev", "leads", issuer="https://localhost:2")
    for method, path, body in (
        ("GET", "/v1/requests", None),
        ("POST", f"/v1/requests/{'0' * 16}/decision", {"decision": "approved"}),
        ("GET", "/v1/resources", None),
        ("POST", "/v1/grant", {"resource": "Backend default/open"}),
    ):
        with pytest.raises(AuthorityRefusedError, match=r"403: .* has another issuer now"):
            await earlier.call(method, path, body)
    await earlier.call("POST", "/v1/logout")


async def test_the_webhook_is_the_one_that_the_administrators_secret_names(bare_office, upstream):
    office, posts = bare_office, []

    async def receive(request):
        posts.append((await request.json())["text"])
        return web.Response()

    app = web.Application()
    app.router.add_post("/T0KEN", receive)
    async with TestServer(app, host="127.0.0.1") as server:
        hook = secret("chat", url=str(server.make_url("/T0KEN")))
        await office.publish(upstream, hook, webhook={"secretRef": {"name": "chat"}})
        alice = office.person("alice", "dev")
        it = (await client.request_access(alice, CACHE, "why"))["id"]
        await eventually(lambda: any(it in text for text in posts), "the announcement")
    await client.decide(alice, it, "denied")
    assert "T0KEN" not in office.up.log + office.installation.state.bundle.read_text()


@pytest.mark.parametrize(("terms", "needed"), [({}, 1), ({"approvals": 2}, 2)])
async def test_people_approve_a_statement(bare_office, proxied, terms, needed):
    office, ask = bare_office, {"name": "ask", "operations": ["*"], "decision": "approve"}
    people = people_gateway(approvals=THRESHOLDS), access_policy(POLICY)
    await asyncio.to_thread(proxied.apply, *people, rules=[ask], access=terms)
    leads = [office.person("lead", "leads") for _ in range(needed)]
    reading = asyncio.create_task(
        asyncio.to_thread(lambda: proxied.connect().execute("SELECT 42").fetchone())
    )

    async def listed():
        return [
            each for each in (await client.list_requests(leads[0]))[0] if each["kind"] != "access"
        ]

    (request,) = await eventually(listed, "the request")
    outcomes = [(await client.decide(each, request["id"], "approved"))["outcome"] for each in leads]
    assert outcomes == ["waiting"] * (needed - 1) + ["approved"]
    assert await reading == (42,)
