"""Holding a permission for one resource, for as long as a command runs."""

from collections.abc import AsyncIterator, Collection, Iterable
from contextlib import asynccontextmanager
from dataclasses import replace
from typing import NamedTuple

from gatepass.choices import Choices
from gatepass.errors import GatepassError
from gatepass.people.grants import Listed, keep_granted, list_resources
from gatepass.people.sessions import Session
from gatepass.tunnel.client import TunnelClient

COMMANDS = {
    "db proxy": ("postgres", "mysql"),
    "tcp proxy": ("tcp", "udp", "http", "ws"),
    "mcp proxy": ("mcp",),
    "kube": ("kubernetes",),
}


def command_for(kind: str) -> str | None:
    return next((command for command, kinds in COMMANDS.items() if kind in kinds), None)


def find(listed: Iterable[Listed], name: str, kinds: Collection[str]) -> Listed:
    """`name` is `[NAMESPACE/]NAME`, or the key, since a Backend and a DBService may share one."""
    named = [e for e in listed if name in (e.name, f"{e.namespace}/{e.name}", e.key)]
    suited = [each for each in named if each.kind in kinds]
    if len(suited) == 1:
        return suited[0]
    if suited:
        names = ", ".join(repr(each.key) for each in suited)
        raise GatepassError(f"{name!r} could be any of {names}")
    if named and (command := command_for(named[0].kind)):
        raise GatepassError(f"{name!r} is of kind {named[0].kind}; use `gatepass {command}`")
    raise GatepassError(f"nothing that you may reach is called {name!r}; see `gatepass ls`")


class Held(NamedTuple):
    resource: Listed
    client: TunnelClient
    choices: Choices
    """For each tunnel. They name the permission, since tenants may share a destination."""


@asynccontextmanager
async def holding(
    session: Session, name: str, command: str, choices: Choices
) -> AsyncIterator[Held]:
    """The block ends with an error if the authority refuses to renew the permission."""
    await session.refresh_trust()
    resource = find(await list_resources(session), name, COMMANDS[command])
    async with keep_granted(session, resource.key) as granted:
        client = session.tunnel_client()
        try:
            yield Held(resource, client, replace(choices, permission=granted.permission_id))
        finally:
            await client.close()
