"""`gatepass requests`, `approve` and `deny`: what waits for somebody, and deciding it."""

import json
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from gatepass_cli.commands.options import JsonOption, StateOption

if TYPE_CHECKING:
    from gatepass.approvals.deciding import Listing, Pending

IdArgument = Annotated[
    str, typer.Argument(metavar="ID", help="As `gatepass requests` shows it.", show_default=False)
]
CommentOption = Annotated[
    str, typer.Option(metavar="TEXT", help="For the audit log and the requester.")
]


def requests(state: StateOption = None, as_json: JsonOption = False) -> None:
    """List the requests that wait for approval, oldest first."""
    from gatepass import service
    from gatepass.approvals import deciding, showing
    from gatepass.registry.database import DatabaseRole
    from gatepass.registry.schema import check_schema
    from gatepass.times import utc_now
    from gatepass_cli.installation import open_installation

    async def read() -> "Listing":
        async with (
            open_installation(state) as installation,
            installation.database(DatabaseRole.AUDITOR).connection() as connection,
        ):
            await check_schema(connection)
            return await deciding.list_pending(connection, installation.authorities())

    listing = service.run(read())
    if as_json:
        print(json.dumps([showing.as_json(each) for each in listing.requests], indent=2))
    else:
        now, columns = utc_now(), shutil.get_terminal_size().columns
        blocks = [showing.as_text(each, now, columns) for each in listing.requests]
        print("\n\n".join(blocks) or "nothing waits for approval")
    for claimed_id, why in listing.rejected.items():
        _warn(f"left out {claimed_id[:16]!a}, which is not genuine: {why}")
    if not listing.is_complete:
        _warn(f"these are only the {deciding.MAX_LISTED:,} that expire first")


def approve(
    request_id: IdArgument,
    comment: CommentOption = "",
    state: StateOption = None,
    as_json: JsonOption = False,
) -> None:
    """Let a waiting request go ahead, once."""
    _decide(request_id, "approved", comment, state, as_json)


def deny(
    request_id: IdArgument,
    comment: CommentOption = "",
    state: StateOption = None,
    as_json: JsonOption = False,
) -> None:
    """Refuse a waiting request."""
    _decide(request_id, "denied", comment, state, as_json)


def _decide(
    request_id: str,
    decision: Literal["approved", "denied"],
    comment: str,
    state: Path | None,
    as_json: bool,
) -> None:
    from gatepass import service
    from gatepass.approvals import deciding, showing
    from gatepass.approvals.signed import check_comment
    from gatepass.pki.certificates import Role
    from gatepass.registry.database import DatabaseRole
    from gatepass.registry.schema import check_schema
    from gatepass_cli.administrators import administrator
    from gatepass_cli.installation import open_installation

    deciding.check_request_id(request_id)
    check_comment(comment)

    async def sign() -> "tuple[Pending, str]":
        async with (
            open_installation(state, as_owner=True) as installation,
            installation.database(DatabaseRole.CONTROL).connection() as connection,
        ):
            await check_schema(connection)
            by = await administrator(state)
            trust = installation.authorities(), installation.issue(Role.AUTHORITY)
            decided = deciding.decide(
                connection, *trust, request_id, decision, by=by, comment=comment
            )
            return await decided, by

    pending, by = service.run(sign())
    if as_json:
        outcome = {"decision": decision, "by": by, "comment": comment}
        print(json.dumps(showing.as_json(pending) | outcome, indent=2))
    else:
        print(f"{decision} {pending.id} as {showing.escaped(by)}")


def _warn(text: str) -> None:
    print(f"gatepass: warning: {text}", file=sys.stderr)
