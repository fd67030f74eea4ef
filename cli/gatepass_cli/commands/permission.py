"""`gatepass permission`."""

import json
import stat
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gatepass.errors import GatepassError, InvalidValueError
from gatepass_cli.commands.options import JsonOption

if TYPE_CHECKING:
    from gatepass_cli.signing import Signed

app = typer.Typer(
    help="Sign Permission files, and pass permissions on to sub-agents.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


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


_SidecarOption = Annotated[
    str | None,
    typer.Option(
        metavar="URL|SOCKET",
        help="The holder's sidecar or relay. Default: GATEPASS_SIDECAR, or else http_proxy.",
    ),
]


@app.command()
def derive(
    name: Annotated[str, typer.Argument(help="The sub-agent's name, in a-z, 0-9 and `-`.")],
    public_key: Annotated[Path, typer.Option(metavar="FILE", help="The sub-agent's key, in PEM.")],
    destination: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST:PORT", help="Repeatable. Default: those of the parent."),
    ] = None,
    proxy_path: Annotated[
        list[str] | None,
        typer.Option(metavar="PATTERN", help="Such as 'api::GET /v1/*'. Repeatable."),
    ] = None,
    tunnel_target: Annotated[
        list[str] | None, typer.Option(metavar="PATTERN", help="Such as 'db::tcp *'. Repeatable.")
    ] = None,
    ttl: Annotated[
        str | None,
        typer.Option(metavar="DURATION", help="Default: 15m, or less if the parent ends sooner."),
    ] = None,
    max_hops: Annotated[int, typer.Option(help="How often it may be passed on in turn.")] = 0,
    on_behalf_of: Annotated[
        str | None, typer.Option(metavar="SUBJECT", help="Choose the parent by its subject.")
    ] = None,
    permission: Annotated[
        str | None, typer.Option(metavar="NAMESPACE/NAME", help="Choose the parent by name.")
    ] = None,
    sidecar: _SidecarOption = None,
    as_json: JsonOption = False,
) -> None:
    """Give a sub-agent's key a narrower, shorter part of a permission that you hold."""
    from gatepass import client, keys
    from gatepass.files import read_file
    from gatepass.resources.fields import write_time

    # Only what parses as a public key is sent, so a private one named by mistake stays here.
    try:
        pem = keys.spki_to_pem(keys.spki_from_pem(read_file(public_key)))
    except InvalidValueError as error:
        raise GatepassError(f"{public_key}: {error}") from None
    with _through_the_sidecar():
        derived = client.derive(
            name,
            pem,
            destinations=destination or None,
            proxy_path=proxy_path or None,
            tunnel_target=tunnel_target or None,
            ttl=ttl,
            max_hops=max_hops,
            on_behalf_of=on_behalf_of,
            permission=permission,
            sidecar=sidecar,
        )
    report = vars(derived) | {"not_after": write_time(derived.not_after)}
    print(json.dumps(report, indent=2) if as_json else _lines(report, ""))


@app.command()
def revoke(
    derived_id: Annotated[str, typer.Argument(metavar="ID", help="As `derive` printed it.")],
    sidecar: _SidecarOption = None,
) -> None:
    """End a permission that you derived, and all that descend from it."""
    from gatepass import client

    with _through_the_sidecar():
        client.revoke(derived_id, sidecar=sidecar)
    print(f"Revoked {derived_id}")


@contextmanager
def _through_the_sidecar() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise GatepassError(f"cannot ask the sidecar: {error.strerror or error}") from None
    except ValueError as error:
        raise GatepassError(str(error)) from None


def _lines(fields: Mapping[str, Any], indent: str) -> str:
    texts = {
        name: ", ".join(value) if isinstance(value, list | tuple) else value
        for name, value in fields.items()
        if value is not None
    }
    return "\n".join(f"{indent + name:<15} {text}" for name, text in texts.items())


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
        **({"mandate": row.mandate.described()} if row.mandate.text else {}),
    }


def _describe(report: dict[str, Any]) -> str:
    mandate = f"\n{_lines(report['mandate'], '  ')}" if "mandate" in report else ""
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
    ) + mandate
