"""`gatepass request-access`, `requests`, `approve` and `deny`: what waits for somebody."""

import json
import os
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from gatepass_cli.commands.login import GATEWAY_VARIABLE, GatewayOption
from gatepass_cli.commands.options import JsonOption, StateOption

if TYPE_CHECKING:
    from gatepass.people.sessions import Session

IdArgument = Annotated[
    str, typer.Argument(metavar="ID", help="As `gatepass requests` shows it.", show_default=False)
]
CommentOption = Annotated[
    str, typer.Option(metavar="TEXT", help="For the audit log and the requester.")
]
# Its variable is read in `_session`: unlike the flag, it gives way to --state and --admin.
SessionOption = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="Use your session there. Default: the latest login."),
]
AdminOption = Annotated[
    bool, typer.Option("--admin", help="Act as the administrator, even while you are logged in.")
]


def request_access(
    name: Annotated[
        str, typer.Argument(metavar="[NAMESPACE/]NAME", help="As `gatepass ls` shows it.")
    ],
    reason: Annotated[
        str, typer.Option(metavar="TEXT", help="For the approvers and the audit log.")
    ],
    duration: Annotated[
        str | None,
        typer.Option("--for", metavar="DURATION", help="From the approval on. Default: 1h."),
    ] = None,
    wait: Annotated[
        bool, typer.Option("--wait", help="Wait for the outcome, and fail unless it is approved.")
    ] = False,
    gateway: GatewayOption = None,
    as_json: JsonOption = False,
) -> None:
    """Ask for access to a resource that needs an approval."""
    from gatepass import service
    from gatepass.approvals import client, showing
    from gatepass.approvals.requests import Result
    from gatepass.approvals.signed import check_comment
    from gatepass.errors import GatepassError
    from gatepass.people.sessions import Session
    from gatepass.resources.fields import parse_duration

    check_comment(reason, "a reason")
    lasts = None if duration is None else parse_duration(duration)
    session = Session.load(gateway)

    async def ask() -> dict[str, Any]:
        await session.refresh_trust()
        shown = await client.request_access(session, await _key_of(session, name), reason, lasts)
        if not shown.pop("is_new"):
            _warn("your earlier request still waits; to replace it, `gatepass deny` it first")
        if wait:
            print(showing.standing(shown), file=sys.stderr)
            shown = await client.wait_for_outcome(session, shown)
        return shown

    shown = service.run(ask())
    has_failed = wait and shown["outcome"] != Result.APPROVED
    if as_json:
        print(json.dumps(shown, indent=2))
    if has_failed:
        raise GatepassError(showing.standing(shown))
    if not as_json:
        print(showing.standing(shown))


def requests(
    state: StateOption = None,
    admin: AdminOption = False,
    gateway: SessionOption = None,
    as_json: JsonOption = False,
) -> None:
    """List the requests that wait for approval, oldest first."""
    from gatepass import service
    from gatepass.approvals import showing
    from gatepass.times import utc_now

    session = _session(state, admin, gateway)
    listed = service.run(_list_as_person(session) if session else _list_as_administrator(state))
    if as_json:
        print(json.dumps(listed, indent=2))
    else:
        now, columns = utc_now(), shutil.get_terminal_size().columns
        blocks = [showing.as_text(each, now, columns) for each in listed]
        print("\n\n".join(blocks) or "nothing waits for approval")


def approve(
    request_id: IdArgument,
    comment: CommentOption = "",
    state: StateOption = None,
    admin: AdminOption = False,
    gateway: SessionOption = None,
    as_json: JsonOption = False,
) -> None:
    """Give a waiting request your approval."""
    _decide(request_id, "approved", comment, _session(state, admin, gateway), state, as_json)


def deny(
    request_id: IdArgument,
    comment: CommentOption = "",
    state: StateOption = None,
    admin: AdminOption = False,
    gateway: SessionOption = None,
    as_json: JsonOption = False,
) -> None:
    """Refuse a waiting request, or withdraw your own."""
    _decide(request_id, "denied", comment, _session(state, admin, gateway), state, as_json)


def _session(state: Path | None, admin: bool, gateway: str | None) -> "Session | None":
    """None for the administrator. A session that has expired is an error, and never turns into
    the administrator's rights."""
    if state is not None or admin:
        if gateway is not None:
            raise typer.BadParameter("cannot go with --state or --admin", param_hint="--gateway")
        return None
    from gatepass.people.home import Home
    from gatepass.people.sessions import SESSION_FILE, NotLoggedInError, Session

    home, gateway = Home(), gateway or os.environ.get(GATEWAY_VARIABLE) or None
    if gateway is None and not ((latest := home.current()) and home.read(latest, SESSION_FILE)):
        return None
    try:
        return Session.load(gateway, home)
    except NotLoggedInError as error:
        raise NotLoggedInError(f"{error}, or act as the administrator with --admin") from None


async def _key_of(session: "Session", name: str) -> str:
    from typing import get_args

    from gatepass.access.catalogue import Kind
    from gatepass.people.grants import list_resources
    from gatepass_cli.people.holding import find

    return find(await list_resources(session), name, get_args(Kind)).key


async def _list_as_person(session: "Session") -> list[dict[str, Any]]:
    from gatepass.approvals import client

    await session.refresh_trust()
    listed, is_complete = await client.list_requests(session)
    if not is_complete:
        _warn("more requests wait than can be listed at once")
    return listed


async def _list_as_administrator(state: Path | None) -> list[dict[str, Any]]:
    from gatepass.approvals import deciding, showing
    from gatepass.registry.database import DatabaseRole
    from gatepass.registry.schema import check_schema
    from gatepass_cli.installation import open_installation

    async with (
        open_installation(state) as installation,
        installation.database(DatabaseRole.AUDITOR).connection() as connection,
    ):
        await check_schema(connection)
        listing = await deciding.list_pending(connection, installation.authorities())
    for claimed_id, why in listing.rejected.items():
        _warn(f"left out {claimed_id[:16]!a}, which is not genuine: {why}")
    if not listing.is_complete:
        _warn(f"these are only the {deciding.MAX_LISTED:,} that expire first")
    return [showing.as_json(each) for each in listing.requests]


def _decide(
    request_id: str,
    decision: Literal["approved", "denied"],
    comment: str,
    session: "Session | None",
    state: Path | None,
    as_json: bool,
) -> None:
    from gatepass import service
    from gatepass.approvals import deciding, showing
    from gatepass.approvals.requests import WAITING
    from gatepass.approvals.signed import check_comment

    deciding.check_request_id(request_id)
    check_comment(comment)
    if session is None:
        shown = service.run(_decide_as_administrator(state, request_id, decision, comment))
    else:
        shown = service.run(_decide_as_person(session, request_id, decision, comment))
    if as_json:
        print(json.dumps(shown, indent=2))
    else:
        rest = f"; it has {showing.progress(shown)}" if shown["outcome"] == WAITING else ""
        print(f"{decision} {request_id} as {showing.escaped(shown['by'])}{rest}")


async def _decide_as_person(
    session: "Session", request_id: str, decision: Literal["approved", "denied"], comment: str
) -> dict[str, Any]:
    from gatepass.approvals import client

    await session.refresh_trust()
    return await client.decide(session, request_id, decision, comment)


async def _decide_as_administrator(
    state: Path | None, request_id: str, decision: Literal["approved", "denied"], comment: str
) -> dict[str, Any]:
    from gatepass.approvals import deciding, showing
    from gatepass.pki.certificates import Role
    from gatepass.registry.database import DatabaseRole
    from gatepass.registry.schema import check_schema
    from gatepass_cli.administrators import administrator
    from gatepass_cli.installation import open_installation

    async with (
        open_installation(state, as_owner=True) as installation,
        installation.database(DatabaseRole.CONTROL).connection() as connection,
    ):
        await check_schema(connection)
        by = await administrator(state)
        trust = installation.authorities(), installation.issue(Role.AUTHORITY)
        tally = await deciding.decide(
            connection, *trust, request_id, decision, by=by, comment=comment
        )
    said = {"decision": decision, "by": by, "comment": comment}
    return showing.as_json(tally, tally.result) | said


def _warn(text: str) -> None:
    print(f"gatepass: warning: {text}", file=sys.stderr)
