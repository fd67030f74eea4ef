"""`gatepass audit export`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from gatepass_cli.commands.options import StateOption

_RECORDS_ARE_MISSING = 3


class Format(StrEnum):
    JSON = "json"
    CEF = "cef"
    OCSF = "ocsf"
    HEC = "hec"


def export(
    state: StateOption = None,
    form: Annotated[
        Format | None, typer.Option("--format", help="Default: json, and for syslog cef.")
    ] = None,
    to: Annotated[
        str,
        typer.Option(
            metavar="SINK",
            help="A file to append to; syslog at udp://, tcp:// or tls://HOST:PORT; "
            "or a Splunk collector at https://HOST:PORT. Default: standard output.",
            show_default=False,
        ),
    ] = "-",
    event: Annotated[
        list[str] | None,
        typer.Option(metavar="E", help="Only this event; * stands for any text. Repeatable."),
    ] = None,
    identity: Annotated[
        list[str] | None,
        typer.Option(metavar="ID", help="Only what was done by or for it. Likewise."),
    ] = None,
    since: Annotated[
        str | None, typer.Option(metavar="TIME", help="Such as 2030-01-31T00:00:00Z.")
    ] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="Only before this.")] = None,
    follow: Annotated[bool, typer.Option("--follow", "-f", help="Keep sending new ones.")] = False,
    cursor: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keep the position here, and resume there.")
    ] = None,
    sink_ca: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Verify the sink by these CAs.")
    ] = None,
    sink_cert: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A client certificate, with its key.")
    ] = None,
    token_file: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The collector's token. Default: $GATEPASS_HEC_TOKEN."),
    ] = None,
    index: Annotated[str | None, typer.Option(metavar="NAME", help="The Splunk index.")] = None,
) -> None:
    """Send records to a file or a SIEM. Exits with 3 if some were gone before they were sent."""
    from gatepass import service
    from gatepass.audit.chain import to_micros
    from gatepass.audit.export.cursor import open_cursor
    from gatepass.audit.export.exporting import Export
    from gatepass.audit.export.selection import Selection
    from gatepass.audit.export.targets import Target
    from gatepass.logs import configure_logs
    from gatepass.registry.database import DatabaseRole
    from gatepass.resources.fields import parse_time
    from gatepass_cli.installation import open_installation

    if until is not None and (follow or cursor):
        raise typer.BadParameter("--until ends the export, so --follow and --cursor do not apply")
    if cursor is not None and cursor.resolve() == Path(to).resolve():
        raise typer.BadParameter("--cursor and --to name the same file")
    start, end = (None if time is None else to_micros(parse_time(time)) for time in (since, until))
    if start is not None and end is not None and start >= end:
        raise typer.BadParameter("--since is not before --until")
    selection = Selection(event or (), identity or (), start, end)
    sink = Target(to, form, sink_ca, sink_cert, token_file, index).sink()
    configure_logs(form="text")

    async def send() -> bool:
        with open_cursor(cursor, selection) as position:
            async with open_installation(state) as installation:
                database = installation.database(DatabaseRole.AUDITOR)
                job = Export(
                    database, installation.audit_authorities(), position, sink, follow=follow
                )
                if follow:
                    await service.unless_stopped(job.run(), service.stop_event())
                else:
                    await job.run()
                return job.is_whole

    raise typer.Exit(0 if service.run(send()) else _RECORDS_ARE_MISSING)
