"""The control plane's two roles: as the chart starts them, or together on files."""

from pathlib import Path
from typing import Annotated

import typer

from gatepass_cli.commands.options import (
    DatabaseUrlOption,
    LogLevel,
    LogLevelOption,
    RequiredDatabaseUrl,
    RetentionOption,
)

_Settings = Annotated[Path, typer.Option(metavar="FILE", help="The settings that the chart wrote.")]


def operator(
    settings: _Settings,
    ca_cert: Annotated[Path, typer.Option(metavar="FILE", help="The installation's CA.")],
    token: Annotated[Path, typer.Option(metavar="FILE", help="A token for the authority.")],
    database_url: RequiredDatabaseUrl,
    log_level: LogLevelOption = LogLevel.INFO,
) -> None:
    """Run the Kubernetes operator and its admission webhooks."""
    from gatepass.logs import configure_logs
    from gatepass.service import run_until_stopped
    from gatepass_operator.kubernetes.service import operate
    from gatepass_operator.kubernetes.settings import load_settings

    configure_logs(log_level.number)
    run_until_stopped(operate(load_settings(settings), ca_cert, token, database_url))


def authority(
    files: Annotated[
        list[Path] | None,
        typer.Option("-f", "--filename", metavar="PATH", help="A YAML file, or a folder of them."),
    ] = None,
    state: Annotated[
        Path, typer.Option(metavar="DIR", help="Where the CA and the signing keys are kept.")
    ] = Path(".gatepass"),
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where gateways reach it.")
    ] = "127.0.0.1:8444",
    advertise: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A name or address for its certificate."),
    ] = None,
    metrics: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Serve /metrics, /healthz and /readyz.")
    ] = "127.0.0.1:0",
    lease: Annotated[
        str, typer.Option(metavar="DURATION", help="How long a signed row lasts, from 2s to 24h.")
    ] = "30m",
    audit_retention: RetentionOption = None,
    database_url: DatabaseUrlOption = None,
    settings: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="In a cluster: the settings that the chart wrote."),
    ] = None,
    ca_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="In a cluster: the CA, with its key.")
    ] = None,
    log_level: LogLevelOption = LogLevel.INFO,
) -> None:
    """Run the authority, which signs certificates. With -f it is the whole control plane."""
    from gatepass.logs import configure_logs
    from gatepass.service import run_until_stopped

    configure_logs(log_level.number)
    if files and not (settings or ca_key):
        from gatepass.audit.retention import parse_retention
        from gatepass.destinations import parse_listen_address
        from gatepass.resources.fields import parse_duration
        from gatepass_cli.local.control_plane import FileOptions, advertised_hosts, serve_files
        from gatepass_operator.plan.leases import check_lease

        options = FileOptions(
            paths=files,
            state=state,
            database_url=database_url,
            lease=check_lease(parse_duration(lease)),
            audit_retention=None if audit_retention is None else parse_retention(audit_retention),
            listen=parse_listen_address(listen),
            advertise=advertised_hosts(advertise),
        )
        run_until_stopped(serve_files(options, parse_listen_address(metrics)))
    elif audit_retention is not None:
        raise typer.BadParameter("--audit-retention needs -f; the chart has audit.retention")
    elif settings and ca_key and database_url and not files:
        from gatepass_operator.kubernetes.authority import serve_authority
        from gatepass_operator.kubernetes.settings import load_settings

        run_until_stopped(serve_authority(load_settings(settings), ca_key, database_url))
    else:
        raise typer.BadParameter("give -f, or else --settings, --ca-key and --database-url")
