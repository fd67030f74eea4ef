import json
from contextlib import suppress
from ipaddress import ip_address
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from gatepass_cli.commands.options import JsonOption, StateOption, parse_service_account

if TYPE_CHECKING:
    from gatepass_cli.answers import Answer


def explain(
    destination: Annotated[
        str,
        typer.Argument(metavar="HOST:PORT", help="With --user, also a resource's NAMESPACE/NAME."),
    ],
    account: Annotated[
        str | None, typer.Option("--as", metavar="NAMESPACE/SERVICEACCOUNT", help="Who asks.")
    ] = None,
    identity: Annotated[
        str | None, typer.Option(metavar="NAME", help="Who asks, by identity.")
    ] = None,
    user: Annotated[
        str | None, typer.Option(metavar="SUBJECT", help="A person who asks, by their `sub`.")
    ] = None,
    groups: Annotated[
        list[str] | None, typer.Option("--group", metavar="NAME", help="A group of theirs.")
    ] = None,
    approved: Annotated[
        bool, typer.Option("--approved", help="Suppose that their request was approved.")
    ] = False,
    request: Annotated[
        str | None, typer.Option(metavar="'METHOD PATH'", help="Ask policies about this request.")
    ] = None,
    tool: Annotated[
        str | None, typer.Option(metavar="NAME", help="Ask policies about a call of this tool.")
    ] = None,
    arguments: Annotated[
        str | None, typer.Option(metavar="JSON", help="The arguments of that call.")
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
    from gatepass.access.judging import Principal
    from gatepass.destinations import parse_destination
    from gatepass.files import read_file
    from gatepass.identities import USER_PREFIX
    from gatepass.service import run
    from gatepass_cli import explaining
    from gatepass_cli.answers import Query
    from gatepass_cli.policy_explaining import Use

    if sum(each is not None for each in (account, identity, user)) != 1:
        raise typer.BadParameter("give one of --as and --identity, or --user")
    if user is None and (groups or approved):
        raise typer.BadParameter("--group and --approved go with --user")
    if user is not None and (public_key or address or on_behalf_of or permission):
        raise typer.BadParameter("a person has no --public-key, --address or Permission to choose")
    if files and state:
        raise typer.BadParameter("give one of -f and --state")
    use = Use(request, tool, _parse_arguments(arguments, tool))
    if user is not None:
        if files:
            planned = explaining.plan_files(files, namespace, {})
            bundle, reports = planned.default_bundle, planned.reports()
        else:
            bundle, reports = run(explaining.read_installation(state))
        who = Principal(USER_PREFIX + user, tuple(groups or ()), is_person=True, approved=approved)
        _report(explaining.explain_person(who, destination, use, bundle, reports), as_json)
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
        use=use,
    )
    if files:
        _report(explaining.explain_files(query, files, namespace), as_json)
    _report(run(explaining.explain_installation(query, state)), as_json)


def _parse_arguments(text: str | None, tool: str | None) -> dict[str, object]:
    if text is None:
        return {}
    if tool is None:
        raise typer.BadParameter("--arguments goes with --tool")
    with suppress(ValueError, RecursionError):
        if isinstance(arguments := json.loads(text), dict):
            return arguments
    raise typer.BadParameter("must be a JSON object", param_hint="--arguments")


def _report(answer: "Answer", as_json: bool) -> NoReturn:
    print(json.dumps(answer.to_json(), indent=2) if as_json else answer.to_text())
    raise typer.Exit(0 if answer.reason is None else 1)
