"""Servers, clients and messages for the tests of MCP Backends."""

import asyncio
import json
import socket
import sys
import threading
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from types import SimpleNamespace

import httpx2
import psutil
import uvicorn
from mcp import Client
from mcp.client.streamable_http import streamable_http_client

from tests.mcp import sdk_server
from tests.support.databases import until
from tests.support.served import INTERNAL

OLD, NEW = "legacy", "2026-07-28"
URL = f"http://{INTERNAL}/mcp"
ACCEPT = {"accept": "application/json, text/event-stream"}
SDK_SERVER = [sys.executable, sdk_server.__file__]
TINY_SERVER = [sys.executable, "-IS", str(Path(__file__).with_name("tiny_server.py"))]
TERMS = {
    "tools": ["echo", "refund", "count", "endless", "confirm", "deploy", "variable"],
    "resources": ["docs://public/*"],
    "prompts": ["greet"],
}


@contextmanager
def serving_http(**options):
    """The SDK's server, with what its tools `ran` and the requests that it has `seen`."""
    listener = socket.create_server(("127.0.0.1", 0))
    site = SimpleNamespace(ran=[], seen=[], url=f"http://localhost:{listener.getsockname()[1]}/rpc")
    inner = sdk_server.build(site.ran).streamable_http_app(streamable_http_path="/rpc", **options)

    async def app(scope, receive, send):
        if scope["type"] == "http":
            headers = {name.decode(): value.decode() for name, value in scope["headers"]}
            site.seen.append({**headers, "path": scope["path"], "query": scope["query_string"]})
        await inner(scope, receive, send)

    config = uvicorn.Config(app, log_config=None, ws="none", timeout_graceful_shutdown=1)
    server = uvicorn.Server(config)
    thread = threading.Thread(target=lambda: asyncio.run(server.serve([listener])), daemon=True)
    thread.start()
    until(lambda: server.started, "the MCP server to start")
    try:
        yield site
    finally:
        server.should_exit = True
        thread.join()


@asynccontextmanager
async def sdk_client(proxy, mode, **options):
    async with (
        httpx2.AsyncClient(proxy=proxy, timeout=30) as http,
        Client(streamable_http_client(URL, http_client=http), mode=mode, **options) as client,
    ):
        yield client


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def text_of(result):
    return result.content[0].text


def request(method, id=1, **params):
    return {"jsonrpc": "2.0", "id": id, "method": method, "params": params}


def sessionless(method, id=1, meta=None, **params):
    """The arguments of a `post` in the revision without sessions."""
    meta = {
        "io.modelcontextprotocol/protocolVersion": NEW,
        "io.modelcontextprotocol/clientCapabilities": {},
        **(meta or {}),
    }
    headers = {**ACCEPT, "mcp-protocol-version": NEW, "mcp-method": method}
    if name := params.get("name") or params.get("uri"):
        headers["mcp-name"] = name
    return {"json": request(method, id, _meta=meta, **params), "headers": headers}


def call(tool, id=1, meta=None, **arguments):
    return sessionless("tools/call", id, meta, name=tool, arguments=arguments)


def messages_in(lines):
    return (json.loads(line[5:]) for line in lines if line.startswith("data:") and line[5:].strip())


def reply_of(response):
    if response.headers["content-type"].startswith("text/event-stream"):
        return list(messages_in(response.text.splitlines()))[-1]
    return response.json()


def reason_of(response):
    return response.headers.get("gatepass-reason")


class Session:
    """The revision with sessions, by hand."""

    def __init__(self, client):
        about = {"capabilities": {}, "clientInfo": {"name": "test", "version": "1"}}
        greeting = request("initialize", protocolVersion="2025-11-25", **about)
        self.client, self.greeted = client, client.post("/mcp", json=greeting, headers=ACCEPT)
        self.headers = {**ACCEPT, "mcp-session-id": self.greeted.headers["mcp-session-id"]}
        assert self.post({"jsonrpc": "2.0", "method": "notifications/initialized"}).is_success

    def post(self, message, client=None):
        return (client or self.client).post("/mcp", json=message, headers=self.headers)

    def call(self, tool, client=None, **arguments):
        return self.post(request("tools/call", 2, name=tool, arguments=arguments), client)
