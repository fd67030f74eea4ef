"""What a person who has logged in can reach: `ls`, `kube`, and the three proxies."""

import json
import sys
from collections.abc import Coroutine
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gatepass_cli.commands.login import GatewayOption
from gatepass_cli.commands.options import JsonOption

if TYPE_CHECKING:
    from gatepass.choices import Choices

tcp_app = typer.Typer(help="Reach a Backend.", no_args_is_help=True, rich_markup_mode=None)
mcp_app = typer.Typer(help="Reach an MCP server.", no_args_is_help=True, rich_markup_mode=None)

_Name = Annotated[
    str, typer.Argument(metavar="[NAMESPACE/]NAME", help="As `gatepass ls` shows it.")
]
_Command = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[-- COMMAND...]", help="Run this, and end with it. {port} stands for the port."
    ),
]
_Port = Annotated[
    int, typer.Option(min=0, max=65535, metavar="PORT", help="On 127.0.0.1. 0 is a free one.")
]
_Instance = Annotated[str | None, typer.Option(metavar="NAME", help="One connector's instance.")]
_Backend = Annotated[str | None, typer.Option(metavar="NAME", help="One of its backends.")]
_Hint = Annotated[str | None, typer.Option(metavar="LABEL", help="Selects one of its backends.")]


def ls(gateway: GatewayOption = None, as_json: JsonOption = False) -> None:
    """List what you may reach, or may ask for."""
    from gatepass import service
    from gatepass.people.grants import list_resources
    from gatepass.people.sessions import Session
    from gatepass_cli.people.holding import command_for

    session = Session.load(gateway)
    service.run(session.refresh_trust())
    resources = service.run(list_resources(session))
    rows = [
        {
            "name": f"{each.namespace}/{each.name}",
            "kind": each.kind,
            "environment": each.environment,
            "access": "on request" if each.needs_approval else "allowed",
            "command": command_for(each.kind),
        }
        for each in sorted(resources, key=lambda each: (each.namespace, each.name))
    ]
    if as_json:
        print(json.dumps(rows, indent=2))
    elif rows:
        lines = [[*map(str.upper, rows[0])], *([v or "-" for v in row.values()] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        for line in lines:
            print("  ".join(map(str.ljust, line, widths)).rstrip())
    else:
        print("no AccessPolicy lets you reach anything", file=sys.stderr)


def db_proxy(
    name: _Name,
    command: _Command = None,
    port: _Port = 0,
    gateway: GatewayOption = None,
    instance: _Instance = None,
) -> None:
    """Serve a PostgreSQL or MySQL database on a local port."""
    _run(_proxy("db proxy", name, command, port, gateway, _choices(instance)))


@tcp_app.command("proxy")
def tcp_proxy(
    name: _Name,
    command: _Command = None,
    port: _Port = 0,
    gateway: GatewayOption = None,
    instance: _Instance = None,
    backend: _Backend = None,
    hint: _Hint = None,
) -> None:
    """Serve a Backend of kind tcp, udp, http or ws on a local port."""
    _run(_proxy("tcp proxy", name, command, port, gateway, _choices(instance, backend, hint)))


@mcp_app.command("proxy")
def mcp_proxy(
    name: _Name,
    port: Annotated[
        int | None,
        typer.Option(min=0, max=65535, metavar="PORT", help="Serve HTTP here, in place of stdio."),
    ] = None,
    gateway: GatewayOption = None,
    instance: _Instance = None,
    backend: _Backend = None,
) -> None:
    """Be an MCP server on standard input and output, for a client to start."""
    choices = _choices(instance, backend)
    if port is None:
        _run(_bridge(name, gateway, choices))
    else:
        _run(_proxy("mcp proxy", name, None, port, gateway, choices))


def kube(
    name: _Name,
    command: _Command = None,
    kubeconfig: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: a temporary file.")
    ] = None,
    port: _Port = 0,
    gateway: GatewayOption = None,
) -> None:
    """Write a kubeconfig for a cluster, and serve it until interrupted."""
    _run(_kube(name, command, kubeconfig, port, gateway))


def _choices(
    instance: str | None = None, backend: str | None = None, hint: str | None = None
) -> "Choices":
    from gatepass.choices import Choices

    return Choices(instance=instance, backend=backend, hint=hint)


def _run(main: Coroutine[Any, Any, int]) -> None:
    from gatepass import service
    from gatepass.logs import configure_logs

    configure_logs(form="text")
    raise typer.Exit(service.run(main))


async def _proxy(
    title: str, name: str, argv: list[str] | None, port: int, gateway: str | None, chosen: "Choices"
) -> int:
    from gatepass.people.sessions import Session
    from gatepass_cli.people.ports import local_port, serve, variables_for

    async with local_port(Session.load(gateway), name, title, port, chosen) as (resource, address):
        variables = variables_for(resource.kind, address)
        return await serve(argv or (), address.port, variables, str(address))


async def _kube(
    name: str, argv: list[str] | None, path: Path | None, port: int, gateway: str | None
) -> int:
    import shlex
    import tempfile

    from gatepass.people.sessions import Session
    from gatepass_cli.people.kubeconfig import kubeconfig, written
    from gatepass_cli.people.ports import local_port, serve

    session = Session.load(gateway)
    async with local_port(session, name, "kube", port, _choices()) as (resource, address):
        with tempfile.TemporaryDirectory(prefix="gatepass-kube-") as folder:
            path = (path or Path(folder, "config")).absolute()
            with written(path, kubeconfig(f"gatepass-{resource.name}", address)):
                shown = f"export KUBECONFIG={shlex.quote(str(path))}"
                return await serve(argv or (), address.port, {"KUBECONFIG": str(path)}, shown)


async def _bridge(name: str, gateway: str | None, choices: "Choices") -> int:
    from functools import partial

    from gatepass.mcp.bridge import serve_stdio
    from gatepass.people.sessions import Session
    from gatepass.service import stop_event, unless_stopped
    from gatepass_cli.people.holding import holding

    session = Session.load(gateway)
    async with holding(session, name, "mcp proxy", choices) as (resource, client, choices):
        open_tunnel = partial(client.open, resource.destination, choices.headers())
        await unless_stopped(serve_stdio(open_tunnel, resource.destination), stop_event())
    return 0
