"""Requests whose `Gatepass-*` headers reach the gateway inside a tunnel, or on its CONNECT."""

import socket
from contextlib import AsyncExitStack, contextmanager
from urllib.parse import urlsplit

import httpx
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from gatepass.choices import Choices
from gatepass.people.grants import keep_granted
from tests.support.people import as_caller, log_in
from tests.support.policy import permission, signing_key
from tests.support.served import INTERNAL
from tests.support.tunnel import read_until

API = f"{INTERNAL}:80"
KEY = signing_key("*.default.gatepass.internal:80", subjects=["user:*", "tester-*"])


def grant(served, name="grant", **spec):
    return permission(served.agent, API, name=name, **spec)


def choosing(**choices):
    return dict(Choices(**choices).headers())


def inside(served):
    """A client whose requests share one tunnel, through a port that the sidecar relays unread."""
    return served.enter(httpx.Client(base_url=f"http://{served.forwarded()}", trust_env=False))


@contextmanager
def _granted_port(installation, session):
    stack = AsyncExitStack()
    granting = stack.enter_async_context(keep_granted(session, "Backend default/api"))
    granted = installation.call(granting)
    try:
        with installation.sidecar(installation.up, as_caller(session)) as sidecar:
            yield str(installation.call(sidecar.forward("127.0.0.1", 0, granted.destination)))
    finally:
        installation.call(stack.aclose())


def as_person(served, subject="alice", groups=()):
    """As `inside`, for somebody who has logged in, and whose grant is kept renewed."""
    installation = served.installation
    session = log_in(installation.roles.state, installation.up.address, subject, groups)
    address = served.enter(_granted_port(installation, session))
    return served.enter(httpx.Client(base_url=f"http://{address}", trust_env=False))


def outcome(response):
    return response.headers.get("gatepass-reason", response.status_code)


def tunnel(served, **choices):
    proxy = urlsplit(served.proxy)
    sock = served.enter(socket.create_connection((proxy.hostname, proxy.port), timeout=20))
    lines = "".join(f"{name}: {value}\r\n" for name, value in choosing(**choices).items())
    sock.sendall(f"CONNECT {API} HTTP/1.1\r\nHost: {API}\r\n{lines}\r\n".encode())
    assert read_until(sock, b"\r\n\r\n").startswith(b"HTTP/1.1 200")
    return sock


def websocket(served, path="/socket", **choices):
    headers = choosing(**choices)
    url = f"ws://{served.forwarded()}{path}"
    return connect(url, additional_headers=headers, proxy=None, max_size=None)


def upgrade(served, path="/socket", **choices):
    """101, or the reason for which no WebSocket opened."""
    try:
        with websocket(served, path, **choices):
            return 101
    except InvalidStatus as refused:
        return outcome(refused.response)


@contextmanager
def events(client, path="/events", **choices):
    with client.stream("GET", path, headers=choosing(**choices)) as response:
        assert outcome(response) == 200
        yield filter(None, response.iter_lines())
