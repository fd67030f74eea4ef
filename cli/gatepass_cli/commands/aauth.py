"""`gatepass aauth`."""

import json
import time
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from gatepass_cli.commands.keygen import create_key_file
from gatepass_cli.commands.options import JsonOption

app = typer.Typer(help="Sign HTTP requests with AAuth, and check them.", no_args_is_help=True)


class Scheme(StrEnum):
    HWK = "hwk"
    JWKS_URI = "jwks_uri"
    JWT = "jwt"


MethodOption = Annotated[
    str | None,
    typer.Option("--method", "-X", metavar="METHOD", help="Default: GET, or POST with a body."),
]
HeadersOption = Annotated[
    list[str] | None,
    typer.Option(
        "--header", "-H", metavar="'NAME: VALUE'", help="A header, or @FILE with one on each line."
    ),
]
DataOption = Annotated[str | None, typer.Option("--data", "-d", metavar="TEXT", help="The body.")]
DataFileOption = Annotated[
    Path | None,
    typer.Option("--data-file", metavar="FILE", help="The body, from a file. - is standard input."),
]
KidOption = Annotated[
    str | None, typer.Option("--kid", metavar="ID", help="The key's id. Default: its thumbprint.")
]
LegacyOption = Annotated[
    bool, typer.Option("--legacy", help="Write what verifiers of the earlier drafts expect.")
]
AtOption = Annotated[
    int | None,
    typer.Option(
        "--at", metavar="SECONDS", min=1, max=1 << 40, help="The Unix time to use. Default: now."
    ),
]


@app.command()
def keygen(
    path: Annotated[Path, typer.Argument(help="Where the private key goes.")],
    kid: KidOption = None,
    legacy: LegacyOption = False,
) -> None:
    """Make an Ed25519 key, and print its JWKS."""
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    from gatepass.files import PRIVATE
    from gatepass.keys import private_key_pem

    create_key_file(path, private_key_pem(Ed25519PrivateKey.generate()), PRIVATE)
    jwks(path, kid, legacy)


@app.command()
def jwks(
    path: Annotated[Path, typer.Argument(help="An Ed25519 or P-256 private key, in PEM.")],
    kid: KidOption = None,
    legacy: LegacyOption = False,
) -> None:
    """Print the JWKS that publishes a key."""
    from gatepass.aauth.keys import SigningKey
    from gatepass.files import read_file

    print(json.dumps(SigningKey(read_file(path)).jwks(kid, legacy=legacy), indent=2))


@app.command()
def sign(
    request: Annotated[list[str], typer.Argument(metavar="[METHOD] URL")],
    key: Annotated[
        Path, typer.Option(metavar="FILE", help="An Ed25519 or P-256 private key, in PEM.")
    ],
    method: MethodOption = None,
    headers: HeadersOption = None,
    data: DataOption = None,
    data_file: DataFileOption = None,
    scheme: Annotated[
        Scheme | None, typer.Option(help="Default: jwks_uri with --id, jwt with --token, or hwk.")
    ] = None,
    issuer: Annotated[
        str | None, typer.Option("--id", metavar="URL", help="For jwks_uri: the signer's URL.")
    ] = None,
    dwk: Annotated[
        str, typer.Option(metavar="NAME", help="For jwks_uri: its well-known document.")
    ] = "aauth-agent.json",
    kid: KidOption = None,
    token: Annotated[
        Path | None, typer.Option(metavar="FILE", help="For jwt: a token bound to the key.")
    ] = None,
    cover: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A further header to cover.")
    ] = None,
    legacy: LegacyOption = False,
    at: AtOption = None,
    as_json: JsonOption = False,
) -> None:
    """Print a request's headers with its signature, for `curl -H @FILE`."""
    from gatepass.aauth.signing import REPLACED_HEADERS, Signer
    from gatepass.files import read_file
    from gatepass_cli import http_requests

    scheme = scheme or (Scheme.JWKS_URI if issuer else Scheme.JWT if token else Scheme.HWK)
    for name, value, owner in (("--id", issuer, Scheme.JWKS_URI), ("--token", token, Scheme.JWT)):
        if bool(value) != (scheme is owner):
            verb = "goes only with" if value else "is required by"
            raise typer.BadParameter(f"{name} {verb} the scheme {owner}")
    if kid and scheme is not Scheme.JWKS_URI:
        raise typer.BadParameter("--kid goes only with the scheme jwks_uri")
    signer = Signer(
        read_file(key),
        scheme=scheme.value,
        id=issuer,
        dwk=dwk,
        kid=kid,
        token=http_requests.read_text(token).decode(errors="replace") if token else None,
        legacy=legacy,
    )
    body = http_requests.read_body(data, data_file)
    message = http_requests.from_options(request, method, headers or [], body)
    kept = [header for header in message.headers if header[0] not in REPLACED_HEADERS]
    signed = kept + signer.sign(message, body, at or time.time(), also=cover or ())
    http_requests.print_headers(signed, as_json=as_json)


@app.command()
def verify(
    request: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[FILE | [METHOD] URL]", help="Default: a raw HTTP request on standard input."
        ),
    ] = None,
    method: MethodOption = None,
    headers: HeadersOption = None,
    data: DataOption = None,
    data_file: DataFileOption = None,
    audience: Annotated[
        str | None,
        typer.Option(metavar="URL", help="The resource that person and auth tokens must name."),
    ] = None,
    jwks_file: Annotated[
        Path | None,
        typer.Option("--jwks", metavar="FILE", help="The issuer's keys. Nothing is then fetched."),
    ] = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="Refuse what only the earlier drafts allow.")
    ] = False,
    window: Annotated[
        int, typer.Option(metavar="SECONDS", min=0, help="How far `created` may lie from now.")
    ] = 60,
    allow_insecure_http_issuer: Annotated[
        bool, typer.Option("--allow-insecure-http-issuer", help="Allow issuers on loopback.")
    ] = False,
    at: AtOption = None,
    as_json: JsonOption = False,
) -> None:
    """Show a request's signature base, and its claims or the step that fails."""
    from gatepass.aauth.messages import Options
    from gatepass_cli import aauth_verifying, http_requests

    words = request or ["-"]
    if len(words) > 1 or "://" in words[0]:
        body = http_requests.read_body(data, data_file)
        message = http_requests.from_options(words, method, headers or [], body)
    elif method or headers or data is not None or data_file:
        raise typer.BadParameter("-X, -H, --data and --data-file go only with a URL")
    else:
        message, body = http_requests.from_raw(http_requests.read_input(Path(words[0])))
    options = Options(audience, strict, window, allow_insecure_http_issuer)
    report = aauth_verifying.verify(message, body, options, at or time.time(), jwks_file)
    print(json.dumps(report, indent=2) if as_json else aauth_verifying.as_text(report))
    raise typer.Exit(0 if report["verified"] else 1)
