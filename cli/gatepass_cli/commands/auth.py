"""`gatepass auth`: letting nodes join, listing and revoking them, and rotating the CA."""

import json
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gatepass.errors import GatepassError, InvalidValueError
from gatepass_cli.commands.options import JsonOption, StateOption

if TYPE_CHECKING:
    from gatepass_cli.installation import Installation
    from gatepass_operator.authority.administering import Administrator

_PUBLISH_SECONDS = 15.0
_POLL_SECONDS = 0.1

app = typer.Typer(help="Let nodes join, revoke them, and rotate the CA.", no_args_is_help=True)


class NodeRole(StrEnum):
    CONNECTOR = "connector"
    GATEWAY = "gateway"


@app.command()
def create_token(
    role: Annotated[NodeRole, typer.Option(help="What may join with it.")] = NodeRole.CONNECTOR,
    service: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAMESPACE/]NAME", help="What the connector may register. Repeat it."
        ),
    ] = None,
    namespace: Annotated[
        str, typer.Option("--namespace", "-n", metavar="NAME", help="That of a --service.")
    ] = "default",
    instance: Annotated[
        str, typer.Option(metavar="NAME", help="The node's name. Default: it chooses.")
    ] = "",
    host: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A name or address for the gateway's certificate."),
    ] = None,
    gateway: Annotated[
        str, typer.Option(metavar="NAME", help="The Gateway that it runs, if there are several.")
    ] = "",
    ttl: Annotated[
        str, typer.Option(metavar="DURATION", help="How long it can be used, up to 24h.")
    ] = "30m",
    state: StateOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print a token with which one node can join, once."""
    from dataclasses import replace

    from gatepass.joining.tokens import JoinToken
    from gatepass.pki.certificates import Role, is_issued_by
    from gatepass.resources.fields import parse_duration
    from gatepass.service import run
    from gatepass.times import format_time, utc_now
    from gatepass_cli.installation import open_installation
    from gatepass_operator.authority.invitations import Invitation

    if role is NodeRole.GATEWAY and state is None:
        raise InvalidValueError("in a cluster the operator runs the gateways; or give --state DIR")
    if role is NodeRole.CONNECTOR and not service:
        raise InvalidValueError("name what the connector may register, with --service")
    services = (each if "/" in each else f"{namespace}/{each}" for each in service or ())
    now, lifetime = utc_now(), parse_duration(ttl)
    # Made now, so that a mistake is reported before anything is opened.
    draft = Invitation(
        digest="",
        node_role=Role(role),
        instance=instance,
        services=tuple(dict.fromkeys(services)),
        hosts=tuple(dict.fromkeys(host or ())),
        gateway=gateway,
        created_at=now,
        expires_at=now + lifetime,
    )

    async def create() -> tuple[JoinToken, Invitation]:
        async with open_installation(state, as_owner=True) as installation:
            administrator = await _administrator(installation, state)
            ours = administrator.credential.certificate
            if not is_issued_by(ours, cas := installation.authorities()):
                raise GatepassError("the CA's key does not belong to the published certificate")
            token, now = JoinToken.generate(*cas[:2]), utc_now()
            invitation = replace(
                draft, digest=token.digest, created_at=now, expires_at=now + lifetime
            )
            await administrator.invite(invitation)
            return token, invitation

    token, invitation = run(create())
    if as_json:
        described = {"origin": invitation.origin, "expires_at": format_time(invitation.expires_at)}
        print(json.dumps({"token": token.reveal(), **described}, indent=2))
    else:
        print(token.reveal())


@app.command()
def nodes(state: StateOption = None, as_json: JsonOption = False) -> None:
    """List the connectors and gateways that have joined."""
    from gatepass.registry.database import DatabaseRole
    from gatepass.registry.schema import check_schema
    from gatepass.service import run
    from gatepass_cli.installation import open_installation
    from gatepass_operator.authority.administering import Listed, list_nodes
    from gatepass_operator.authority.node_store import RevokedNodes

    async def read() -> tuple[list[Listed], RevokedNodes]:
        async with (
            open_installation(state) as installation,
            installation.database(DatabaseRole.AUDITOR).connection() as connection,
        ):
            await check_schema(connection)
            revoked = RevokedNodes(installation.authorities(), [await installation.bundle()])
            await revoked.read(connection)
            return await list_nodes(connection, installation.authorities()), revoked

    listed, revoked = run(read())
    if as_json:
        print(json.dumps([each.describe(revoked) for each in listed], indent=2))
    elif not listed:
        print("no node has joined")
    else:
        heading = "FINGERPRINT", "ROLE", "INSTANCE", "STATE", "UNTIL", "SERVICES OR HOSTS"
        rows = [heading, *(each.as_row(revoked) for each in listed)]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            print("  ".join(map(str.ljust, row, widths)).rstrip())


@app.command()
def revoke(
    node: Annotated[
        str,
        typer.Argument(
            metavar="NODE", help="Its instance name, or its fingerprint.", show_default=False
        ),
    ],
    state: StateOption = None,
    as_json: JsonOption = False,
) -> None:
    """Refuse a node's key from now on, and close its connections."""
    from gatepass.service import run
    from gatepass_cli.installation import open_installation
    from gatepass_operator.authority.administering import find_node, list_nodes
    from gatepass_operator.state import StateFolder

    async def sign() -> tuple[str, bool]:
        async with open_installation(state, as_owner=True) as installation:
            administrator = await _administrator(installation, state)
            authorities = installation.authorities()
            async with administrator.database.connection() as connection:
                listed = await list_nodes(connection, authorities)
            revoked = (await installation.bundle()).revoked_nodes
            fingerprint, found = find_node([each.node for each in listed], node, revoked)
            if fingerprint in revoked:
                return fingerprint, True
            if found is None:
                print("gatepass: no listed node has this key; revoking it anyway", file=sys.stderr)
            await administrator.revoke(fingerprint, found, authorities)
            if state is not None and not StateFolder(state).is_running():
                return fingerprint, False
            await _until_published(installation, fingerprint)
            return fingerprint, True

    fingerprint, is_published = run(sign())
    if as_json:
        print(json.dumps({"fingerprint": fingerprint, "published": is_published}, indent=2))
    else:
        print(f"revoked {fingerprint}")
    if not is_published:
        print("gatepass: gateways will learn of it when the authority starts", file=sys.stderr)


@app.command()
def rotate_ca(
    status: Annotated[
        bool, typer.Option("--status", help="Only show the phase, and whom it waits for.")
    ] = False,
    prepare: Annotated[
        bool, typer.Option("--prepare", help="Have everyone trust a new CA, and stop there.")
    ] = False,
    finish: Annotated[
        bool, typer.Option("--finish", help="Retire the old CA, once nothing needs it.")
    ] = False,
    force: Annotated[
        bool,
        typer.Option(
            "--force",
            help="Go on after --wait, and cut off whoever is behind. With --finish, carry over "
            "nothing that the old CA signed but revocations.",
        ),
    ] = False,
    wait: Annotated[
        str, typer.Option(metavar="DURATION", help="How long each phase waits for others.")
    ] = "2m",
    state: StateOption = None,
    as_json: JsonOption = False,
) -> None:
    """Replace the installation's CA without dropping a connection. Run it again to resume."""
    from gatepass.resources.fields import parse_duration
    from gatepass.service import run
    from gatepass_cli.rotating import Goal, rotate

    flags: dict[Goal, bool] = {"status": status, "prepare": prepare, "finish": finish}
    goals = [goal for goal, is_given in flags.items() if is_given]
    if len(goals) > 1:
        raise InvalidValueError("give only one of --status, --prepare and --finish")
    if force and (status or prepare):
        raise InvalidValueError(f"--{goals[0]} cuts nobody off, so it takes no --force")
    goal: Goal = goals[0] if goals else "begin"
    run(rotate(state, goal, parse_duration(wait), force=force, as_json=as_json))


async def _administrator(installation: "Installation", state: Path | None) -> "Administrator":
    from gatepass.pki.certificates import Role
    from gatepass.registry.database import DatabaseRole
    from gatepass.registry.schema import check_schema
    from gatepass_cli.administrators import administrator
    from gatepass_operator.authority.administering import Administrator

    database = installation.database(DatabaseRole.CONTROL)
    async with database.connection() as connection:
        await check_schema(connection)
    return Administrator(await administrator(state), installation.issue(Role.AUTHORITY), database)


async def _until_published(installation: "Installation", fingerprint: str) -> None:
    """Until then it rests on Postgres alone, where a writer could remove it."""
    import asyncio
    import time

    deadline = time.monotonic() + _PUBLISH_SECONDS
    while fingerprint not in (await installation.bundle()).revoked_nodes:
        if time.monotonic() > deadline:
            raise GatepassError(
                "the revocation is stored, but no bundle names it yet, so gateways still accept "
                "the node; see `gatepass status`, and run this again"
            )
        await asyncio.sleep(_POLL_SECONDS)
