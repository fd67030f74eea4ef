import sys
from pathlib import Path
from typing import Annotated

import typer

from gatepass.errors import InvalidValueError
from gatepass_cli.commands.options import (
    DatabaseUrlOption,
    LogLevel,
    LogLevelOption,
    OtlpOption,
    RetentionOption,
    parse_service_account,
)


def up(
    files: Annotated[
        list[Path],
        typer.Option("-f", "--filename", metavar="PATH", help="A YAML file, or a folder of them."),
    ],
    command: Annotated[list[str] | None, typer.Argument(metavar="[-- COMMAND...]")] = None,
    state: Annotated[
        Path, typer.Option(metavar="DIR", help="Where the CA, keys and Postgres are kept.")
    ] = Path(".gatepass"),
    account: Annotated[
        str | None,
        typer.Option(
            "--as",
            metavar="NAMESPACE/SERVICEACCOUNT",
            help="Add a sidecar for it. With a command or a forward: default/default.",
        ),
    ] = None,
    forward: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LOCALPORT:HOST:PORT",
            help="Tunnel a local port, or a Unix socket at a path, to a destination.",
        ),
    ] = None,
    surfaces: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Initiators and a sandbox relay, as YAML.")
    ] = None,
    enforce: Annotated[
        bool,
        typer.Option("--enforce", help="Confine COMMAND, so that the sidecar is its only exit."),
    ] = False,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="The gateway's, so that connectors can join.")
    ] = "127.0.0.1:0",
    advertise: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A name or address by which they reach it."),
    ] = None,
    database_url: DatabaseUrlOption = None,
    lease: Annotated[
        str, typer.Option(metavar="DURATION", help="How long a signed row lasts, from 2s to 24h.")
    ] = "30m",
    audit_retention: RetentionOption = None,
    otlp_endpoint: OtlpOption = None,
    log_level: LogLevelOption = LogLevel.INFO,
) -> None:
    """Run every role on this machine, and COMMAND under the policy."""
    from gatepass.audit.retention import parse_retention
    from gatepass.destinations import parse_listen_address
    from gatepass.logs import configure_logs
    from gatepass.resources.fields import parse_duration
    from gatepass.service import run
    from gatepass_cli.local.control_plane import advertised_hosts
    from gatepass_cli.local.up import UpOptions, up
    from gatepass_dataplane.sidecar.forwards import parse_forward
    from gatepass_dataplane.sidecar.surfaces import read_surfaces
    from gatepass_operator.plan.leases import check_lease

    if enforce and not command:
        raise InvalidValueError("--enforce confines a command: give one after --")
    if enforce and sys.platform != "linux":
        raise InvalidValueError("--enforce needs Linux")
    if account is None and (command or forward or surfaces):
        account = "default/default"
    options = UpOptions(
        paths=files,
        state=state,
        identity=None if account is None else parse_service_account(account),
        forwards=[parse_forward(each) for each in forward or ()],
        surfaces=read_surfaces(surfaces),
        database_url=database_url,
        lease=check_lease(parse_duration(lease)),
        audit_retention=None if audit_retention is None else parse_retention(audit_retention),
        otlp_endpoint=otlp_endpoint,
        listen=parse_listen_address(listen),
        advertise=advertised_hosts(advertise),
        command=command or (),
        enforce=enforce,
    )
    configure_logs(log_level.number, "text")
    raise typer.Exit(run(up(options)))
