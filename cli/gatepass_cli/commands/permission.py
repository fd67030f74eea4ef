"""`gatepass permission`."""

import json
import stat
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gatepass.errors import GatepassError, InvalidValueError
from gatepass_cli.commands.options import JsonOption

if TYPE_CHECKING:
    from gatepass_cli.signing import Signed

app = typer.Typer(help="Work with Permission files.", no_args_is_help=True, rich_markup_mode=None)


@app.command()
def sign(
    file: Annotated[Path, typer.Argument(help="The YAML or JSON file to sign in place.")],
    key: Annotated[Path, typer.Option(help="The SigningKey's P-256 private key, in PEM.")],
    name: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAMESPACE/]NAME", help="Sign only this Permission. Repeatable."),
    ] = None,
    signing_key: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Sign only the Permissions that name this SigningKey."),
    ] = None,
    valid_for: Annotated[
        str | None,
        typer.Option(
            metavar="DURATION",
            help="Renew: set notBefore to now and notAfter this much later, such as 12h or 90d. "
            "Without it, only absent times are set, for 30d.",
        ),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Add signatures to a file's Permissions, with a key that stays outside the cluster."""
    from gatepass import keys
    from gatepass.files import read_file, write_file
    from gatepass.resources.fields import parse_duration
    from gatepass.resources.reading import MAX_FILE_SIZE
    from gatepass.times import utc_now
    from gatepass_cli.signing import sign_file

    renew_for = None if valid_for is None else parse_duration(valid_for)
    try:
        private_key = keys.load_private_key(read_file(key))
    except InvalidValueError as error:
        raise GatepassError(f"{key}: {error}") from None
    data = read_file(file, limit=MAX_FILE_SIZE)
    if not file.is_file():
        raise GatepassError(f"{file} is not a regular file, so it cannot be signed in place")
    result = sign_file(
        file,
        data,
        private_key,
        now=utc_now(),
        names=name or (),
        signing_key=signing_key,
        renew_for=renew_for,
    )
    if result.data != data:
        write_file(file.resolve(), result.data, mode=stat.S_IMODE(file.stat().st_mode))
    for note in result.notes:
        print(f"note: {note}", file=sys.stderr)
    reports = [_report(signed) for signed in result.signed]
    print(json.dumps(reports, indent=2) if as_json else "\n".join(map(_describe, reports)))


def _report(signed: "Signed") -> dict[str, Any]:
    from gatepass.keys import fingerprint
    from gatepass.resources.fields import write_time

    row = signed.rows[0]
    return {
        "namespace": signed.ref.namespace,
        "name": signed.ref.name,
        "changed": signed.changed,
        "signing_key": row.key_id,
        "identity": row.subject.identity,
        "key_fingerprint": fingerprint(row.subject.key),
        "destinations": [each.destination for each in signed.rows],
        "not_before": write_time(row.not_before),
        "not_after": write_time(row.not_after),
    }


def _describe(report: dict[str, Any]) -> str:
    return (
        "{verb} Permission {namespace}/{name} as SigningKey {signing_key}\n"
        "  identity      {identity}\n"
        "  key           sha256:{key_fingerprint}\n"
        "  destinations  {listed}\n"
        "  valid         {not_before} to {not_after}"
    ).format(
        verb="Signed" if report["changed"] else "Already signed",
        listed=", ".join(report["destinations"]),
        **report,
    )
