"""`gatepass requests`, `approve` and `deny`, run as a person or a script runs them."""

import base64
import json
import os
import pwd
from contextlib import asynccontextmanager
from datetime import timedelta

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as HttpServer
from hypothesis import example, given
from hypothesis import strategies as st

from gatepass.approvals import deciding
from gatepass.approvals.requests import Answer, Ask, Result
from gatepass.approvals.showing import as_json, as_text
from gatepass.approvals.signed import Request
from gatepass.approvals.votes import Tally
from gatepass.pki.certificates import certificate_pem
from gatepass.times import utc_now
from tests.support.programs import GATEPASS
from tests.support.roles import run

ME = f"administrator:{pwd.getpwuid(os.getuid()).pw_name}"
HOSTILE = "SELECT 1\x1b[2K\r\n0123456789abcdef \u202e[red]\x9b\x00\\n \u043erders\udc80\U0001f600"


async def test_an_administrator_lists_a_request_and_approves_it(desk, state):
    filed = await desk.file(details={"rule": "ask-first"})
    listed = await run(GATEPASS, "requests", "--state", state.path)
    first, *rest = listed.stdout.splitlines()
    assert first.startswith(f"{filed.id}  expires in ")
    assert rest == [
        "  kind       statement",
        "  requester  agent-alpha",
        "  resource   DBService shop/orders",
        "  summary    DELETE FROM orders",
        '  details    {"rule": "ask-first"}',
    ]
    done = await run(GATEPASS, "approve", filed.id, "--comment", "é ok", "--state", state.path)
    assert (done.returncode, done.stdout, done.stderr) == (0, f"approved {filed.id} as {ME}\n", "")
    assert await filed.answer == Answer(Result.APPROVED, filed.id, (ME,), "é ok")


async def test_a_script_lists_a_request_and_denies_it(desk, gatepass):
    filed = await desk.file(summary=HOSTILE, details={"rule": HOSTILE})
    printed = (await gatepass("requests", "--json")).stdout
    assert printed.replace("\n", "").isprintable()
    (listed,) = json.loads(printed)
    assert listed == {
        "id": filed.id,
        "digest": filed.signed.digest,
        "kind": "statement",
        "requester": "agent-alpha",
        "resource": "DBService shop/orders",
        "summary": HOSTILE,
        "details": {"rule": HOSTILE},
        "filed_at": listed["filed_at"],
        "expires_at": listed["expires_at"],
        "approvals_needed": 1,
        "approved_by": [],
        "outcome": "waiting",
    }
    denied = json.loads((await gatepass("deny", filed.id, "--json")).stdout)
    ended = {"outcome": "denied", "denied_by": ME}
    assert denied == listed | ended | {"decision": "denied", "by": ME, "comment": ""}
    assert (await filed.answer).result is Result.DENIED
    assert json.loads((await gatepass("requests", "--json")).stdout) == []
    assert (await gatepass("requests")).stdout == "nothing waits for approval\n"
    late = await gatepass("approve", filed.id)
    assert (late.returncode, late.stdout) == (1, "")
    assert late.stderr == f"gatepass: request {filed.id} was already denied by {ME}\n"


async def test_bad_input_gets_one_line_and_decides_nothing(desk, gatepass):
    filed = await desk.file()
    for arguments, cause in [
        (["0" * 16], "there is no request"),
        ([filed.id[:8]], "16 hex digits"),
        (["\x1b[2J\udc80"], "16 hex digits"),
        ([filed.id, "--comment", "two\nlines"], "one line"),
        ([filed.id, "--comment", "\u202eko"], "printable"),
        ([filed.id, "--comment", "x" * 1001], "at most 1,000"),
    ]:
        result = await gatepass("approve", *arguments)
        assert (result.returncode, cause in result.stderr) == (1, True)
        assert result.stderr.removesuffix("\n").isprintable()
    assert await desk.listed() == [filed.id]
    longest = "\U0001fae9" * 1000  # from Unicode 16
    assert (await gatepass("approve", filed.id, "--comment", longest)).returncode == 0
    assert (await filed.answer).comment == longest


async def test_what_is_left_out_of_the_list_is_mentioned(desk, gatepass, monkeypatch):
    monkeypatch.setattr(deciding, "MAX_LISTED", 2)
    first, _ = await desk.file(), await desk.file()
    await desk.sql.execute(
        """INSERT INTO gatepass_approval_requests
           VALUES ($1, 'planted', '', '', now() + interval '30 seconds')""",
        "\x1b[2J\nx",
    )
    result = await gatepass("requests", "--json")
    assert [each["id"] for each in json.loads(result.stdout)] == [first.id]
    assert result.stderr.splitlines() == [
        r"gatepass: warning: left out '\x1b[2J\nx', which is not genuine: "
        "it has a malformed certificate",
        "gatepass: warning: these are only the 2 that expire first",
    ]


@given(st.text(st.characters(), max_size=300), st.integers(40, 200))
@example(HOSTILE, 80)
@example(f"SELECT 1{' ' * 59}0123456789abcdef  expires in 1m", 80)
def test_no_text_can_pass_for_the_commands_own_output(text, columns):
    now, about = utc_now(), {"requester": text, "resource": text, "details": {text: text}}
    ask = Ask(kind="statement", **about, summary=f"<{text}>", timeout=timedelta(minutes=1))
    pending = as_json(Tally("0" * 64, Request.of(ask, now)))
    first, *lines = as_text(pending, now, columns).split("\n")
    assert first == f"{'0' * 16}  expires in 1m"
    values = {}
    for line in lines:
        assert (line.isascii(), line.isprintable(), len(line) <= columns) == (True, True, True)
        if line[:13].strip():
            label = line[:13].strip()
            assert label in {"kind", "requester", "resource", "summary", "details"} - set(values)
        values[label] = values.get(label, "") + line[13:]
    assert values["summary"].encode().decode("unicode_escape") == f"<{text}>"


@asynccontextmanager
async def cluster(books, folder):
    """As much of Kubernetes as the commands ask for. `admin` may read the CA's key."""

    def secret(key, value):
        return {"data": {key: base64.b64encode(value).decode()}}

    public = {
        "configmaps/gatepass-ca": {
            "data": {"ca.pem": certificate_pem(books.ca.certificate).decode()}
        },
        "configmaps/gatepass-audit-anchor": {"data": {}},
        "secrets/gatepass-database": secret("auditor", books.url.encode()),
    }
    private = {
        "secrets/gatepass-ca": secret("ca.key", books.ca.to_pem()),
        "secrets/gatepass-database-owner": secret("url", books.url.encode()),
    }

    async def answer(request):
        user = request.headers["Authorization"].removeprefix("Bearer ")
        if request.path == "/apis/authentication.k8s.io/v1/selfsubjectreviews":
            return web.json_response({"status": {"userInfo": {"username": user}}}, status=201)
        name = request.path.removeprefix("/api/v1/namespaces/gatepass-system/")
        if found := (public | private if user == "admin" else public).get(name):
            return web.json_response(found)
        return web.json_response({"message": f"{name} is forbidden"}, status=403)

    def as_user(user):
        config = {
            "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": user}}],
            "clusters": [{"name": "test", "cluster": {"server": str(server.make_url(""))}}],
            "users": [{"name": user, "user": {"token": user}}],
        }
        (folder / user).write_text(json.dumps(config))
        return {"KUBECONFIG": str(folder / user)}

    application = web.Application()
    application.router.add_route("*", "/{path:.*}", answer)
    async with HttpServer(application, host="127.0.0.1") as server:
        yield as_user


@pytest.mark.parametrize(("user", "may_decide"), [("admin", True), ("auditor", False)])
async def test_in_a_cluster_deciding_takes_the_right_to_read_the_cas_key(
    desk, tmp_path, user, may_decide
):
    filed = await desk.file()
    async with cluster(desk.books, tmp_path) as as_user:
        result = await run(GATEPASS, "approve", filed.id, env=as_user(user))
        if may_decide:
            assert result.returncode == 0, result.stderr
            assert (await filed.answer).by == ("administrator:admin",)
        else:
            assert result.stderr == "gatepass: secrets/gatepass-ca is forbidden\n"
            assert filed.id in (await run(GATEPASS, "requests", env=as_user(user))).stdout
