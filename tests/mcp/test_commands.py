"""A connector's `command`, in its file and as a process."""

import asyncio
import json

import pytest
from pydantic import ValidationError

from gatepass.connectors.offers import Offer, candidates
from gatepass_dataplane.connector import commands
from gatepass_dataplane.connector.backends import LocalBackend
from tests.mcp.parts import TINY_SERVER, has_ended, request
from tests.support.waiting import eventually


def local(**fields):
    return LocalBackend.model_validate({"name": "tools", **fields})


@pytest.mark.parametrize(
    ("fields", "why"),
    [
        ({}, "is required, unless there is a `command`"),
        ({"command": ["a"], "url": "http://a"}, "not both"),
        ({"command": "npx server"}, "tuple"),
        ({"command": []}, "at least 1"),
        ({"command": ["a\0b"]}, "no NUL"),
        ({"command": ["a"], "kind": "tcp"}, "must be mcp for a `command`"),
        ({"command": ["a"], "env": {"A=B": "c"}}, "a variable's name"),
        ({"command": ["a"], "directory": "here"}, "a whole path"),
        ({"command": ["a"], "runAs": 0}, "greater than or equal to 1"),
        ({"url": "http://a", "env": {"A": "b"}}, "goes only with `command`"),
    ],
)
def test_a_mistake_is_named(fields, why):
    with pytest.raises(ValidationError, match=why):
        local(**fields)


def test_a_commands_secrets_stay_at_the_connector():
    backend = local(command=["server", "--token=hunter2"], env={"TOKEN": "hunter2"})
    assert backend.offer.is_stdio
    assert "hunter2" not in repr(backend) + backend.whereabouts + backend.offer.model_dump_json()


def test_an_offer_that_uses_nothing_new_says_nothing_new():
    assert "tdio" not in local(url="http://a").offer.model_dump_json()


@pytest.mark.parametrize(
    ("kind", "serving"),
    [
        ("http", ["http"]),
        ("kubernetes", ["http"]),
        ("mcp", ["http", "mcp"]),
        ("mysql", ["mysql"]),
        ("tcp", ["tcp"]),
    ],
)
def test_which_offers_serve_each_kind(kind, serving):
    offers = [Offer(name=k, kind=k, authority="a") for k in ("http", "mcp", "mysql", "tcp")]
    assert [each.name for each in candidates(offers, kind, name=None, hint=None)] == serving


def test_mysql_has_its_usual_port():
    backend = local(url="mysql://db")
    assert (backend.offer.kind, str(backend.url.address)) == ("mysql", "db:3306")


async def test_a_process_that_will_not_end_is_killed_with_its_children(monkeypatch):
    class Client(asyncio.Protocol):
        def connection_made(self, transport):
            self.transport, self.heard = transport, b""
            transport.write(json.dumps(request("tools/call", name="stubborn")).encode() + b"\n")

        def data_received(self, data):
            self.heard += data

    monkeypatch.setattr(commands, "GRACE_SECONDS", 0.2)
    client = Client()
    async with commands.Commands().running(local(command=TINY_SERVER), None, lambda: client):
        await eventually(lambda: client.heard.endswith(b"}\n"), "its reply")
        pids = json.loads(client.heard.splitlines()[-1])["result"]
        client.transport.close()
    await eventually(lambda: has_ended(pids["pid"]) and has_ended(pids["child"]), "both to end")
