import json
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated

import typer

from gatepass_cli.commands.options import JsonOption, StateOption, parse_service_account


def explain(
    destination: Annotated[str, typer.Argument(metavar="HOST:PORT")],
    account: Annotated[
        str | None, typer.Option("--as", metavar="NAMESPACE/SERVICEACCOUNT", help="Who asks.")
    ] = None,
    identity: Annotated[
        str | None, typer.Option(metavar="NAME", help="Who asks, by identity.")
    ] = None,
    public_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Their key. Default: any that has rows.")
    ] = None,
    address: Annotated[
        str | None, typer.Option(metavar="IP", help="Suppose that the name resolves to this.")
    ] = None,
    on_behalf_of: Annotated[
        str | None, typer.Option(metavar="SUBJECT", help="Whom they choose to act for.")
    ] = None,
    permission: Annotated[
        str | None, typer.Option(metavar="NAMESPACE/NAME", help="The Permission that they choose.")
    ] = None,
    state: StateOption = None,
    files: Annotated[
        list[Path] | None,
        typer.Option(
            "-f", "--filename", metavar="PATH", help="Ask these files, not an installation."
        ),
    ] = None,
    namespace: Annotated[
        str, typer.Option(help="With -f: the administrator's namespace.")
    ] = "default",
    as_json: JsonOption = False,
) -> None:
    """Say whether an identity would reach a destination, or which check says no (exit 1)."""
    from gatepass import keys
    from gatepass.destinations import parse_destination
    from gatepass.files import read_file
    from gatepass.service import run
    from gatepass_cli.explaining import Query, explain_files, explain_installation

    if (account is None) == (identity is None):
        raise typer.BadParameter("give one of --as and --identity")
    if files and state:
        raise typer.BadParameter("give one of -f and --state")
    try:
        resolved = ip_address(address) if address else None
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--address") from None
    query = Query(
        identity=parse_service_account(account) if account is not None else identity or "",
        key=keys.spki_from_pem(read_file(public_key)) if public_key else None,
        destination=parse_destination(destination),
        address=resolved,
        on_behalf_of=on_behalf_of,
        permission=permission,
    )
    answer = (
        explain_files(query, files, namespace) if files else run(explain_installation(query, state))
    )
    print(json.dumps(answer.to_json(), indent=2) if as_json else answer.to_text())
    raise typer.Exit(0 if answer.reason is None else 1)
