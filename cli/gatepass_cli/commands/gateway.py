import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from gatepass_cli.commands.options import DatabaseUrlOption, LogLevel, LogLevelOption, OtlpOption

_File = Path | None


def gateway(
    bundle: Annotated[
        _File, typer.Option(metavar="FILE", help="The control plane's bundle.")
    ] = None,
    cert: Annotated[
        _File, typer.Option(metavar="FILE", help="A gateway's certificate from our CA.")
    ] = None,
    key: Annotated[
        _File, typer.Option(metavar="FILE", help="Its key, if not in the same file.")
    ] = None,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="[default: 0.0.0.0:8443]")
    ] = None,
    http: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve the Gateway's routes.")
    ] = None,
    database_url: DatabaseUrlOption = None,
    config: Annotated[
        _File, typer.Option(metavar="FILE", help="SL5's config.toml, instead of the options above.")
    ] = None,
    metrics: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve /metrics, /healthz and /readyz.")
    ] = None,
    otlp_endpoint: OtlpOption = None,
    log_level: LogLevelOption = LogLevel.INFO,
) -> None:
    """Run the mTLS HTTP/2 CONNECT gateway."""
    from gatepass.destinations import parse_listen_address
    from gatepass.logs import configure_logs
    from gatepass.service import run
    from gatepass_dataplane.gateway.authorizer import RegistryAccess
    from gatepass_dataplane.gateway.service import GatewayConfig, serve
    from gatepass_dataplane.gateway.sl5 import load_sl5_config

    if config is not None:
        if bundle or cert or key or listen or http:
            raise typer.BadParameter(
                "it excludes --bundle, --cert, --key, --listen and --http", param_hint="--config"
            )
        sl5 = load_sl5_config(config)
        stream = sys.stdout if sl5.logs_to_stdout else Path(os.devnull).open("w")  # noqa: SIM115
        configure_logs(sl5.log_level, stream=stream)
        settings = sl5.gateway
    elif bundle and cert and database_url:
        configure_logs(log_level.number)
        settings = GatewayConfig(
            listen=parse_listen_address(listen or "0.0.0.0:8443"),
            http=parse_listen_address(http) if http else None,
            certificate=cert,
            key=key or cert,
            bundle=bundle,
            registry=RegistryAccess.for_gateway(database_url),
        )
    else:
        raise typer.BadParameter("give --bundle, --cert and --database-url, or else --config")
    if metrics:
        settings = replace(settings, metrics=parse_listen_address(metrics))
    run(serve(replace(settings, otlp_endpoint=settings.otlp_endpoint or otlp_endpoint)))
