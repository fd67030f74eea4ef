"""The control plane's two roles, as the chart starts them."""

from pathlib import Path
from typing import Annotated

import typer

from gatepass_cli.commands.options import LogLevel, LogLevelOption, RequiredDatabaseUrl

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
    settings: _Settings,
    ca_key: Annotated[Path, typer.Option(metavar="FILE", help="The CA, with its key.")],
    database_url: RequiredDatabaseUrl,
    log_level: LogLevelOption = LogLevel.INFO,
) -> None:
    """Run the authority, which enrols pods and signs certificates."""
    from gatepass.logs import configure_logs
    from gatepass.service import run_until_stopped
    from gatepass_operator.kubernetes.authority import serve_authority
    from gatepass_operator.kubernetes.settings import load_settings

    configure_logs(log_level.number)
    run_until_stopped(serve_authority(load_settings(settings), ca_key, database_url))
