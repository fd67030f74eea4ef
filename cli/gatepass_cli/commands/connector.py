"""`gatepass connector`: private services, reached through a link that it dials out."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from gatepass_cli.commands.options import LogLevel, LogLevelOption


def connector(
    config: Annotated[
        Path, typer.Option(metavar="FILE", help="Its gateways and backends, in YAML.")
    ],
    state: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where its key is kept, in place of the file's `state`."),
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Check the file, list its backends, and exit.")
    ] = False,
    log_level: LogLevelOption = LogLevel.INFO,
) -> None:
    """Serve private backends through a gateway, with no inbound port."""
    from gatepass.logs import configure_logs
    from gatepass.service import run_until_stopped
    from gatepass_dataplane.connector.loading import load
    from gatepass_dataplane.connector.process import ConnectorProcess

    if check:
        for backend in load(config).setup.backends:
            print(f"{backend.name}\t{backend.offer.kind}\t{backend.whereabouts}")
        return
    configure_logs(log_level.number, form="text" if sys.stderr.isatty() else "json")
    run_until_stopped(ConnectorProcess(config, state).run())
