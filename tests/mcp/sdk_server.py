"""A server made of the official SDK. As a program it speaks stdio."""

import os
from typing import Annotated

import anyio
from mcp.server.mcpserver import Context, MCPServer
from pydantic import BaseModel, Field


class Consent(BaseModel):
    agreed: bool


def build(ran):
    """`ran` collects what the tools were really asked to do."""
    server = MCPServer("shop", log_level="CRITICAL")
    _add_tools(server, ran)
    _add_talking_tools(server, ran)
    _add_documents(server)
    return server


def _add_tools(server, ran):
    @server.tool()
    def echo(text: str) -> str:
        ran.append(("echo", text))
        return text

    @server.tool()
    def refund(amount: int) -> str:
        ran.append(("refund", amount))
        return f"refunded {amount}"

    @server.tool()
    def variable(name: str) -> str:
        return os.environ.get(name, "unset")

    @server.tool()
    def drop_everything() -> str:
        ran.append(("drop_everything",))
        return "dropped"

    @server.tool()
    def deploy(region: Annotated[str, Field(json_schema_extra={"x-mcp-header": "Region"})]) -> str:
        ran.append(("deploy", region))
        return f"deployed to {region}"


def _add_talking_tools(server, ran):
    @server.tool()
    async def count(ctx: Context) -> str:
        for step in (1, 2):
            await ctx.report_progress(step, 2)
        return "counted"

    @server.tool()
    async def endless(ctx: Context) -> str:
        try:
            await ctx.report_progress(1, 2)
            await anyio.sleep_forever()
        finally:
            ran.append(("endless", "ended"))

    @server.tool()
    async def call_back(ctx: Context) -> str:
        await ctx.close_sse_stream()
        return "resumed"

    @server.tool()
    async def confirm(ctx: Context) -> str:
        return (await ctx.elicit("Sure?", Consent)).action


def _add_documents(server):
    @server.resource("docs://public/readme")
    def readme() -> str:
        return "read me"

    @server.resource("docs://private/keys")
    def keys() -> str:
        return "hunter2"

    @server.resource("docs://public/pages/{page}")
    def page(page: str) -> str:
        return f"page {page}"

    @server.resource("docs://private/files/{name}")
    def file(name: str) -> str:
        return name

    @server.prompt()
    def greet() -> str:
        return "Hello"

    @server.prompt()
    def internal() -> str:
        return "Internal"


if __name__ == "__main__":
    build([]).run()
