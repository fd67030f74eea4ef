"""`gatepass sidecar`: an agent's local proxy and port forwards, through a gateway."""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gatepass.errors import InvalidValueError

if TYPE_CHECKING:
    from gatepass.destinations import Destination
    from gatepass_dataplane.sidecar.credentials import Credentials, Key
    from gatepass_dataplane.sidecar.forwards import Forward
    from gatepass_dataplane.sidecar.settings import Surfaces

_DRAIN_SECONDS = 5.0


def sidecar(
    gateway: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="The gateway's CONNECT listener.")
    ] = None,
    ca_cert: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The CA that verifies the gateway.")
    ] = None,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where the HTTP proxy listens.")
    ] = "127.0.0.1:3128",
    forward: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LOCALPORT:HOST:PORT",
            help="Forward a loopback port, or a Unix socket at a path. Repeatable.",
        ),
    ] = None,
    surfaces: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Initiators and a sandbox relay, as YAML.")
    ] = None,
    no_proxy: Annotated[
        bool, typer.Option("--no-proxy", help="Serve only the forwards and the surfaces.")
    ] = False,
    namespace: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The namespace that sv::NAME means."),
    ] = None,
    key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The agent's private key, as PEM.")
    ] = None,
    tpm_key_handle: Annotated[
        str | None,
        typer.Option(metavar="HANDLE", help="The agent's key in a TPM, such as 0x81010004."),
    ] = None,
    tpm_tcti: Annotated[
        str, typer.Option(metavar="TCTI", help="How to reach the TPM, such as device:/dev/tpmrm0.")
    ] = "swtpm:host=127.0.0.1,port=2321",
    identity: Annotated[
        str | None, typer.Option(metavar="NAME", help="The identity to claim.")
    ] = None,
    client_cert: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A certificate for the key, in place of --identity."),
    ] = None,
    client_identity_ext_oid: Annotated[
        str | None,
        typer.Option(
            metavar="OID", help="The extension that holds the identity, if not the usual one."
        ),
    ] = None,
    allow_other_users: Annotated[
        bool, typer.Option("--allow-other-users", help="Serve every user of this machine.")
    ] = False,
    print_public_key: Annotated[
        bool,
        typer.Option("--print-public-key", help="Print the public key for a Permission, and exit."),
    ] = False,
) -> None:
    """Run an agent's local proxy, which tunnels through a gateway."""
    from gatepass import keys, service
    from gatepass.destinations import parse_destination, parse_listen_address
    from gatepass.identities import namespace_of
    from gatepass.logs import configure_logs
    from gatepass.pki.certificates import DEFAULT_IDENTITY_OID, check_oid
    from gatepass.resources.fields import LABEL
    from gatepass_dataplane.sidecar.credentials import Credentials
    from gatepass_dataplane.sidecar.forwards import parse_forward
    from gatepass_dataplane.sidecar.surfaces import read_surfaces

    if print_public_key:
        print(keys.spki_to_pem(_open_key(key, tpm_key_handle, tpm_tcti).public_spki()), end="")
        return
    if gateway is None or ca_cert is None:
        raise InvalidValueError("give both --gateway and --ca-cert")
    certificate = client_cert or identity
    if not certificate or (client_cert and identity):
        raise InvalidValueError("give one of --identity and --client-cert")
    addresses = parse_destination(gateway), None if no_proxy else parse_listen_address(listen)
    forwards = [parse_forward(text) for text in forward or ()]
    declared = read_surfaces(surfaces)
    if no_proxy and not forwards and declared.is_empty:
        raise InvalidValueError("with --no-proxy, give --forward or --surfaces")
    if namespace is not None and not re.fullmatch(LABEL, namespace):
        raise InvalidValueError(f"{namespace[:80]!r} is not a namespace: use a-z, 0-9 and `-`")
    oid = check_oid(client_identity_ext_oid or DEFAULT_IDENTITY_OID)
    configure_logs(form="text" if sys.stderr.isatty() else "json")
    credentials = Credentials(_open_key(key, tpm_key_handle, tpm_tcti), ca_cert, certificate, oid)
    namespace = namespace or namespace_of(credentials.identity) or "default"
    service.run(
        _serve(
            credentials,
            *addresses,
            forwards,
            declared,
            namespace,
            same_user_only=not allow_other_users,
        )
    )


def _open_key(path: Path | None, handle: str | None, tcti: str) -> "Key":
    from gatepass_dataplane.sidecar.credentials import FileKey
    from gatepass_dataplane.sidecar.tpm import TpmKey, parse_handle

    if path is not None and handle is None:
        return FileKey(path)
    if handle is not None and path is None:
        return TpmKey(tcti, parse_handle(handle))
    raise InvalidValueError("give one of --key and --tpm-key-handle")


async def _serve(
    credentials: "Credentials",
    gateway: "Destination",
    listen: "Destination | None",
    forwards: list["Forward"],
    surfaces: "Surfaces",
    namespace: str,
    *,
    same_user_only: bool,
) -> None:
    from gatepass.logs import get_logger
    from gatepass.service import stop_event
    from gatepass.tunnel.client import TunnelClient
    from gatepass_dataplane.sidecar.service import Sidecar, is_same_user
    from gatepass_dataplane.sidecar.surfaces import open_surfaces

    log, stop = get_logger(), stop_event()
    client = TunnelClient(gateway, credentials.context)
    local = Sidecar(client, same_user_only=same_user_only, namespace=namespace)
    try:
        for at, destination in forwards:
            if isinstance(at, Path):
                await local.forward_socket(
                    at, destination, is_same_user if same_user_only else None
                )
                address = str(at)
            else:
                address = str(await local.forward("127.0.0.1", at, destination))
            log.info("forwarding", address=address, destination=str(destination))
        await open_surfaces(surfaces, local)
        who = {"gateway": str(gateway), "identity": credentials.identity}
        if listen is None:
            log.info("ready", **who)
        else:
            log.info("proxy ready", address=str(await local.serve_proxy(*listen)), **who)
        await stop.wait()
    finally:
        await local.close(_DRAIN_SECONDS)
        await client.close()
