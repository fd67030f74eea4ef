"""Announcing what waits, to a chat service on loopback."""

import asyncio
import re
from types import SimpleNamespace

import pytest
from aiohttp import web
from aiohttp.resolver import DefaultResolver
from aiohttp.test_utils import TestServer
from hypothesis import given, settings
from hypothesis import strategies as st

from gatepass.approvals.announcements import quoted
from gatepass.errors import InvalidValueError
from gatepass_operator.authority import webhook
from tests.approvals.replicas import asking
from tests.support.waiting import eventually

TOKEN = "T0KEN-in-the-path"


@pytest.fixture
async def chat(replicas, monkeypatch):
    """It answers with each of `statuses` in turn, and then with 200."""
    chat = SimpleNamespace(posts=[], paths=[], statuses=[])

    async def receive(request):
        chat.paths.append(request.path)
        chat.posts.append(await request.json())
        status = chat.statuses.pop(0) if chat.statuses else 200
        return web.Response(status=status, headers={"Location": "/elsewhere"})

    monkeypatch.setattr(webhook, "RETRY_SECONDS", (0.05, 0.05))
    app = web.Application()
    app.router.add_post("/{path}", receive)
    async with TestServer(app, host="127.0.0.1") as server:
        replicas.url = f"{server.make_url(f'/{TOKEN}')}\n"
        yield chat


async def test_each_kind_is_announced_once_among_replicas(desk, replicas, chat):
    book = await replicas.book()
    await desk.decide((await book.file(asking("user:decided"), "key"))[0])
    await desk.sql.execute(
        """INSERT INTO gatepass_approval_requests
           SELECT 'forged', body, signer, '', now() + interval '1 hour'
           FROM gatepass_approval_requests"""
    )
    await book.file(asking(resource="Backend of-another/gateway"), "key")
    for _ in range(3):
        await replicas.webhook()
    reason = "<!channel> see <https://evil.example|the ticket> @here"
    access, _ = await book.file(asking(summary=reason, approvals=2), "key")
    statement = await desk.file(summary="SELECT 'a secret'")

    async def is_done():
        waiting = "SELECT count(announce_at) FROM gatepass_approval_requests WHERE outcome IS NULL"
        recorded = await desk.books.details("approval.announced")
        return len(recorded) >= 2 and not await desk.sql.fetchval(waiting)

    await eventually(is_done, "the announcements")
    by_id = {re.search(r"approve (\w+)", post["text"])[1]: post["text"] for post in chat.posts}
    assert (len(chat.posts), set(by_id)) == (2, {access.id, statement.id})
    first, second, third, _ = by_id[access.id].split("\n")
    assert first == "`user:alice` asks for access to `DBService shop/orders` for 14d."
    assert second == (
        r"Reason: `\x3c!channel\x3e see \x3chttps[:]//evil[.]example|the ticket\x3e \x40here`"
    )
    assert third.startswith("It needs 2 approvals within ")
    assert "a secret" not in by_id[statement.id]


async def test_a_person_does_not_queue_behind_agents(desk, replicas, chat):
    await desk.file()
    access, _ = await (await replicas.book()).file(asking(), "key")
    await replicas.webhook()
    assert access.id in (await eventually(lambda: chat.posts, "an announcement"))[0]["text"]


async def test_it_leaves_by_the_environments_proxy(empty_desk, replicas, monkeypatch):
    asked = []

    async def refuse(reader, writer):
        asked.append(await reader.readuntil(b"\r\n\r\n"))
        writer.close()

    async def unresolved(*_, **__):
        raise OSError("a webhook that ignores the proxy reaches nothing")

    monkeypatch.setattr(DefaultResolver, "resolve", unresolved)
    async with await asyncio.start_server(refuse, "127.0.0.1", 0) as proxy:
        monkeypatch.setenv("https_proxy", f"http://127.0.0.1:{proxy.sockets[0].getsockname()[1]}")
        monkeypatch.setenv("no_proxy", "localhost")
        replicas.url = f"https://chat.invalid/{TOKEN}"
        await replicas.webhook()
        await (await replicas.book()).file(asking(), "key")
        await eventually(lambda: asked, "a call at the proxy")
    assert asked[0].startswith(b"CONNECT chat.invalid:443 ")


async def test_it_tries_again_follows_no_redirect_and_then_gives_up(
    empty_desk, replicas, chat, capfd
):
    desk, book = empty_desk, await replicas.book()
    await replicas.webhook()
    chat.statuses = [500, 307]
    await book.file(asking(), "key")
    assert (await desk.recorded("approval.announced"))[0]["attempts"] == 3

    chat.statuses = [429] * 3
    filed, _ = await book.file(asking("user:eve"), "key")
    (failed,) = await desk.recorded("approval.announcement_failed")
    assert (failed["request"], failed["reason"]) == (filed.id, "the webhook answered 429")
    assert chat.paths == [f"/{TOKEN}"] * 6
    await desk.decide(filed)
    logged = "".join(capfd.readouterr())
    assert ("cannot announce" in logged, TOKEN in logged) == (True, False)


@pytest.mark.parametrize(
    ("url", "reason"),
    [
        (lambda _: None, "the entry url of the Secret chat is missing"),
        (lambda url: url.replace("http:", "ftp:"), "the entry url of the Secret chat is not a URL"),
        (lambda url: url.replace("http:", "https:"), "the webhook cannot be reached"),
    ],
    ids=["missing", "malformed", "no-tls"],
)
async def test_a_failure_names_its_cause_and_never_the_url(empty_desk, replicas, chat, url, reason):
    replicas.url = url(replicas.url)
    await replicas.webhook()
    await (await replicas.book()).file(asking(), "key")
    (failed,) = await empty_desk.recorded("approval.announcement_failed")
    assert failed["reason"].startswith(reason)
    assert (TOKEN in str(failed), chat.posts) == (False, [])


@pytest.mark.parametrize(
    "url",
    ["http://chat.example/x", "https://a:b@chat.example/", "https://chat.example/a\nb", "é", ""],
)
def test_a_url_is_https_or_on_loopback(url):
    assert webhook.check_url(b"https://chat.example/a?b\n") == "https://chat.example/a?b"
    with pytest.raises(InvalidValueError):
        webhook.check_url(url.encode())


@settings(derandomize=True, max_examples=150, database=None, deadline=None)
@given(st.lists(st.text(max_size=9) | st.sampled_from([*"<>&`@ \n", "://", "a.com"])).map("".join))
def test_a_requesters_text_stays_within_one_inert_code_span(text):
    inner = re.fullmatch(r"`([ -~]+)`( \(shortened\))?", quoted(text))[1]
    assert not re.search(r"[<>&`]|(?<![A-Za-z0-9])@|://|[A-Za-z0-9]\.[A-Za-z]{2}", inner)
