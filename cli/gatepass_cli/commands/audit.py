"""`gatepass audit`: read, verify, anchor, prune and export the audit log."""

import json
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gatepass.errors import GatepassError, InvalidValueError
from gatepass_cli.commands.audit_export import export
from gatepass_cli.commands.options import JsonOption, StateOption

if TYPE_CHECKING:
    from cryptography.x509 import Certificate

    from gatepass.audit.chain import Seal
    from gatepass.audit.verifier import Report
    from gatepass_cli.installation import Installation

app = typer.Typer(help="Read, verify and export the audit log.", no_args_is_help=True)
app.command()(export)

CaOption = Annotated[
    list[Path] | None,
    typer.Option(
        "--ca", metavar="FILE", help="Trust these CAs instead of the installation's. Repeatable."
    ),
]
AnchorOption = Annotated[
    Path | None,
    typer.Option(
        "--anchor", metavar="FILE", help="Also require the checkpoints that `audit anchor` printed."
    ),
]


@app.command("tail")
def print_tail(
    state: StateOption = None,
    count: Annotated[
        int, typer.Option("--lines", "-n", metavar="N", min=0, max=10**12, help="How many records.")
    ] = 20,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Keep printing new ones.")] = False,
    event: Annotated[
        str | None, typer.Option(metavar="E", help="Only this event; * stands for any text.")
    ] = None,
    record_id: Annotated[
        str | None, typer.Option("--id", metavar="ID", help="Only the record with this id.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Print the latest records, oldest first."""
    from gatepass import service
    from gatepass.audit.reading import reader
    from gatepass.audit.tail import find_record, json_line, tail, text_line
    from gatepass.registry.database import DatabaseRole
    from gatepass_cli.installation import open_installation

    if record_id is not None and (follow or event is not None):
        raise typer.BadParameter("--id names one record, so --follow and --event do not apply")
    line = json_line if as_json else text_line

    async def show() -> None:
        async with (
            open_installation(state) as installation,
            reader(installation.database(DatabaseRole.AUDITOR)) as connection,
        ):
            if record_id is None:
                await tail(connection, lambda r: _print(line(r)), count, event, follow=follow)
            elif found := await find_record(connection, record_id):
                _print(line(found))
            else:
                raise GatepassError(f"there is no record {record_id}")

    service.run(show())


@app.command()
def verify(
    state: StateOption = None,
    ca: CaOption = None,
    anchor: AnchorOption = None,
    as_json: JsonOption = False,
) -> None:
    """Check every hash, signature and witness. Exits with 1 on any fault."""
    from gatepass import service
    from gatepass.audit import reading
    from gatepass.registry.database import DatabaseRole
    from gatepass_cli.installation import open_installation

    async def check() -> "Report":
        async with open_installation(state) as installation:
            authorities, seals = _trust(installation, ca, anchor)
            async with reading.snapshot(installation.database(DatabaseRole.AUDITOR)) as connection:
                return await reading.verify(connection, authorities, seals)

    report = service.run(check())
    _print(_as_json(report) if as_json else _as_text(report))
    raise typer.Exit(1 if report.faults else 0)


@app.command("anchor")
def print_anchor(state: StateOption = None) -> None:
    """Print each chain's latest signed checkpoint as JSON, to keep for `verify --anchor`."""
    from gatepass import service
    from gatepass.audit.anchors import dump_anchor
    from gatepass.audit.reading import latest_seals, snapshot
    from gatepass.registry.database import DatabaseRole
    from gatepass_cli.installation import open_installation

    async def read() -> "list[Seal]":
        async with (
            open_installation(state) as installation,
            snapshot(installation.database(DatabaseRole.AUDITOR)) as connection,
        ):
            return await latest_seals(connection, installation.audit_authorities())

    if not (seals := service.run(read())):
        raise GatepassError("the audit log has no checkpoint that this installation signed")
    _print(dump_anchor(seals).decode().rstrip())


@app.command()
def prune(
    before: Annotated[
        str | None, typer.Option(metavar="TIME", help="Such as 2030-01-31T00:00:00Z.")
    ] = None,
    keep: Annotated[
        str | None, typer.Option(metavar="DURATION", help="Or how much to keep, such as 90d.")
    ] = None,
    in_cluster: Annotated[str | None, typer.Option(metavar="NAMESPACE", hidden=True)] = None,
    state: StateOption = None,
    ca: CaOption = None,
    anchor: AnchorOption = None,
    as_json: JsonOption = False,
) -> None:
    """Verify the log, and then delete the records that were sealed before a time."""
    from gatepass import service
    from gatepass.audit import pruning, retention
    from gatepass.pki.certificates import Role
    from gatepass.resources.fields import parse_time
    from gatepass.times import format_time, utc_now
    from gatepass_cli.administrators import administrator
    from gatepass_cli.installation import open_installation

    if before is not None and keep is None:
        limit = parse_time(before)
    elif keep is not None and before is None:
        limit = utc_now() - retention.parse_retention(keep)
    else:
        raise typer.BadParameter("give either --before or --keep")
    if limit > utc_now():
        raise GatepassError(f"--before {format_time(limit)} is in the future")

    async def delete() -> int:
        opening: AbstractAsyncContextManager[Installation]
        if in_cluster:  # The chart's CronJob.
            from gatepass_cli.cluster.installation import open_cluster

            by, opening = retention.BY, open_cluster(as_owner=True, pod_in=in_cluster)
        else:
            by, opening = await administrator(state), open_installation(state, as_owner=True)
        async with opening as installation:
            authorities, seals = _trust(installation, ca, anchor)
            database, credential = installation.database(None), installation.issue(Role.AUTHORITY)
            return await pruning.prune(database, credential, authorities, limit, seals, by=by)

    count = service.run(delete())
    _print(json.dumps({"pruned": count}) if as_json else f"pruned {_count(count, 'record')}")


def _trust(
    installation: "Installation", ca_files: list[Path] | None, anchor_file: Path | None
) -> "tuple[list[Certificate], list[Seal]]":
    """The CAs to trust, and the checkpoints that must be there."""
    from gatepass.audit.anchors import ANCHOR_LIMIT, load_anchor
    from gatepass.files import read_file
    from gatepass.pki.certificates import load_certificates

    authorities = [] if ca_files else installation.audit_authorities()
    for path in ca_files or ():
        with _naming(path):
            authorities += load_certificates(read_file(path))
    seals = []
    if (own := installation.anchor()) is not None:
        with _naming("the installation's own anchor"):
            seals += load_anchor(own, authorities)
    if anchor_file is not None:
        with _naming(anchor_file):
            seals += load_anchor(read_file(anchor_file, limit=ANCHOR_LIMIT), authorities)
    return authorities, seals


@contextmanager
def _naming(source: object) -> Iterator[None]:
    try:
        yield
    except InvalidValueError as error:
        raise InvalidValueError(f"{source}: {error}") from None


def _as_json(report: "Report") -> str:
    fields = "id", "records", "pruned", "last", "sealed", "unsealed", "closed"
    return json.dumps(
        {
            "ok": not report.faults,
            "records": report.records,
            "unsealed": report.unsealed,
            "pruned": report.pruned,
            "chains": [{name: getattr(chain, name) for name in fields} for chain in report.chains],
            "faults": [fault._asdict() for fault in report.faults],
        }
    )


def _as_text(report: "Report") -> str:
    from gatepass.logs import plain_value

    lines = []
    for chain, seq, code, message in report.faults:
        lines.append(f"{plain_value(chain)}{'' if seq is None else f':{seq}'}: {code}: {message}")
    verdict = f"FAILED: {_count(len(lines), 'fault')} among" if lines else "verified"
    summary = (
        f"{verdict} {_count(report.records, 'record')} in {_count(len(report.chains), 'chain')}"
    )
    if report.pruned:
        summary += f"; {_count(report.pruned, 'earlier record')} pruned"
    if report.unsealed:
        summary += f"; {report.unsealed:,} unsealed (no checkpoint covers them yet)"
    return "\n".join([*lines, summary])


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _print(text: str) -> None:
    """Print what the terminal's encoding can, and end quietly once `head` has had enough."""
    encoding = sys.stdout.encoding
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise typer.Exit(128 + signal.SIGPIPE) from None
