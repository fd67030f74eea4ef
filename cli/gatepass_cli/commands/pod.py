"""`gatepass pod`: what injected containers run. The flags are the injector's, and may change."""

import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(help="What injected containers run.", no_args_is_help=True)

_Text = Annotated[str, typer.Option()]
_Number = Annotated[int, typer.Option(min=1, max=65535)]
_File = Annotated[Path, typer.Option(readable=False)]


@app.command()
def sidecar(
    gateway: _Text,
    gateway_name: _Text,
    authority: _Text,
    authority_name: _Text,
    canary: _Text,
    ca_pem: Annotated[str, typer.Option(envvar="GATEPASS_CA_PEM")],
    inspection_ca_pem: Annotated[str, typer.Option(envvar="GATEPASS_INSPECTION_CA_PEM")],
    roots_file: _File,
    identity_oid: _Text,
    token: _File,
    status_file: _File,
    search_domain: _Text,
    proxy_port: _Number,
    capture_port: int | None = None,
    leave_port: list[int] | None = None,
    allow_unenforced_network_policy: bool = False,
) -> None:
    """Enrol this pod, answer its DNS, and carry its connections to a gateway."""
    # A container's first process ignores a signal that it has no handler for.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())

    from gatepass.destinations import parse_destination
    from gatepass.logs import configure_logs
    from gatepass.service import run_until_stopped
    from gatepass_dataplane.pod.service import PodSettings, serve_pod

    configure_logs()
    settings = PodSettings(
        gateway=parse_destination(gateway),
        gateway_name=gateway_name,
        authority=parse_destination(authority),
        authority_name=authority_name,
        canary=parse_destination(canary),
        ca_pem=ca_pem.encode(),
        inspection_ca_pem=inspection_ca_pem.encode(),
        roots_file=roots_file,
        identity_oid=identity_oid,
        token_file=token,
        status_file=status_file,
        search_domain=search_domain,
        proxy_port=proxy_port,
        capture_port=capture_port,
        left_ports=leave_port or (),
        allow_unenforced_network_policy=allow_unenforced_network_policy,
    )
    run_until_stopped(serve_pod(settings))


@app.command()
def capture(port: _Number, sidecar_uid: _Number) -> None:
    """Redirect this network namespace's connections and DNS to the sidecar."""
    from gatepass_dataplane.pod.capture import install_rules

    install_rules(port, sidecar_uid)
