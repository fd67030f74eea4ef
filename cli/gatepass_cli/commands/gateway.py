import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gatepass_cli.commands.options import DatabaseUrlOption, LogLevel, LogLevelOption, OtlpOption

if TYPE_CHECKING:
    from gatepass.destinations import Destination
    from gatepass.joining.identity import NodeIdentity

_File = Path | None
_LISTEN = "0.0.0.0:8443"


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
    authority: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="The authority, which nodes join.")
    ] = None,
    advertise: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Where other gateways reach this one."),
    ] = None,
    state: Annotated[
        _File,
        typer.Option(metavar="DIR", help="Join, and keep the key and the bundle in this folder."),
    ] = None,
    token_file: Annotated[
        _File, typer.Option(metavar="FILE", help="A join token. Also GATEPASS_JOIN_TOKEN.")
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
    from gatepass.destinations import parse_destination, parse_listen_address
    from gatepass.logs import configure_logs
    from gatepass.service import run
    from gatepass_dataplane.gateway.authorizer import RegistryAccess
    from gatepass_dataplane.gateway.service import GatewayConfig, serve
    from gatepass_dataplane.gateway.sl5 import load_sl5_config

    if (state or token_file) and (bundle or cert or key or config):
        raise typer.BadParameter(
            "a gateway that joins takes no --bundle, --cert, --key or --config"
        )
    identity = None
    if state and authority:
        identity = _identity(state, authority, advertise, listen, token_file)
        bundle, cert = state / "bundle.json", identity.credential_file
    if config is not None:
        if bundle or cert or key or listen or http or authority or advertise:
            raise typer.BadParameter(
                "it excludes --bundle, --cert, --key, --listen and --http, and those for joining",
                param_hint="--config",
            )
        sl5 = load_sl5_config(config)
        stream = sys.stdout if sl5.logs_to_stdout else Path(os.devnull).open("w")  # noqa: SIM115
        configure_logs(sl5.log_level, stream=stream)
        settings = sl5.gateway
    elif bundle and cert and database_url:
        configure_logs(log_level.number)
        settings = GatewayConfig(
            listen=parse_listen_address(listen or _LISTEN),
            http=parse_listen_address(http) if http else None,
            authority=parse_destination(authority) if authority else None,
            advertise=_advertised(advertise, listen) if advertise else None,
            certificate=cert,
            key=key or cert,
            bundle=bundle,
            registry=RegistryAccess.for_gateway(database_url),
        )
    else:
        raise typer.BadParameter(
            "give --bundle, --cert and --database-url, or else --config; or, to join, "
            "--authority, --state and --database-url"
        )
    if metrics:
        settings = replace(settings, metrics=parse_listen_address(metrics))
    settings = replace(settings, otlp_endpoint=settings.otlp_endpoint or otlp_endpoint)
    if identity is None:
        run(serve(settings))
    else:
        from gatepass_dataplane.gateway.joined import serve_joined

        with identity.claiming_folder():
            run(serve_joined(settings, identity))


def _identity(
    state: Path, authority: str, advertise: str | None, listen: str | None, token_file: _File
) -> "NodeIdentity":
    from gatepass.destinations import parse_destination, parse_listen_address
    from gatepass.joining.identity import JoinToken, NodeIdentity
    from gatepass.joining.reach import directly
    from gatepass.pki.certificates import Role

    own = _advertised(advertise, listen) if advertise else parse_listen_address(listen or _LISTEN)
    if own.host in ("0.0.0.0", "::"):  # noqa: S104
        raise typer.BadParameter("say where others reach this gateway", param_hint="--advertise")
    reach, token = directly(parse_destination(authority)), JoinToken.find(token_file)
    return NodeIdentity(state, Role.GATEWAY, "", reach, token, [own.host])


def _advertised(text: str, listen: str | None) -> "Destination":
    """A host alone, such as a pod's address of either family, has the port of `--listen`."""
    from gatepass.destinations import parse_destination, parse_listen_address

    address = parse_destination(text)
    if text.strip().lower().strip("[]") == address.host:
        return address._replace(port=parse_listen_address(listen or _LISTEN).port)
    return address
