"""`gatepass login`, `logout` and `whoami`, and an issuer to try them with."""

import json
import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gatepass.errors import GatepassError, InvalidValueError
from gatepass_cli.commands.options import JsonOption

if TYPE_CHECKING:
    from gatepass.destinations import Destination
    from gatepass.people.home import Home
    from gatepass.people.sessions import Session

GATEWAY_VARIABLE = "GATEPASS_GATEWAY"
_NAME_FILE = "gateway-name"

GatewayOption = Annotated[
    str | None,
    typer.Option(
        "--gateway",
        metavar="HOST:PORT",
        envvar=GATEWAY_VARIABLE,
        help="The gateway's address. Default: that of the latest login.",
    ),
]


def login(
    gateway: GatewayOption = None,
    device: Annotated[
        bool, typer.Option("--device", help="Confirm a code in a browser on any machine.")
    ] = False,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Print the URL, and do not open it.")
    ] = False,
    ca_cert: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The installation's CA, in PEM.")
    ] = None,
    ca_pin: Annotated[
        list[str] | None,
        typer.Option(metavar="sha256:HEX", help="The fingerprint of that CA's key. Repeat it."),
    ] = None,
    user: Annotated[
        str | None, typer.Option(metavar="NAME", help="Suggest this account to the issuer.")
    ] = None,
    redirect_port: Annotated[
        int | None,
        typer.Option(metavar="PORT", min=1, max=65535, help="Where the browser comes back to."),
    ] = None,
    gateway_name: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The Gateway at that address, unless it is the default."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Log in through your identity provider."""
    from gatepass.people.flows import Flows
    from gatepass.people.home import Home
    from gatepass.people.issuer import Issuer
    from gatepass.people.login import log_in
    from gatepass.people.oidc import LoginTerms
    from gatepass.service import run

    if ca_cert and ca_pin:
        raise typer.BadParameter("give it or --ca-cert, not both", param_hint="--ca-pin")
    home = Home()
    if (address := _address(gateway, home)) is None:
        raise GatepassError("name the gateway, with --gateway HOST:PORT")
    remembered = (home.read(address, _NAME_FILE) or b"").decode(errors="replace")
    name = remembered if gateway_name is None else gateway_name

    async def obtain(terms: LoginTerms, nonce: str) -> str:
        issuer = Issuer(terms.issuer, terms.ca, development=terms.development)
        flows = Flows(issuer, terms, nonce, partial(_show, opens=not no_browser), user)
        if device:
            return await flows.on_device()
        return await flows.in_browser([redirect_port] if redirect_port else ())

    async def enter() -> "Session":
        ca_pem = await _trusted(address, home, ca_cert, ca_pin or ())
        session = await log_in(address, ca_pem, obtain, name)
        home.write(address, _NAME_FILE, name.encode())
        await _replace(session, home)
        return session

    _describe(run(enter()), as_json)


def logout(gateway: GatewayOption = None) -> None:
    """End your session and its connections, and delete its key."""
    from gatepass.people.home import Home
    from gatepass.people.login import log_out
    from gatepass.service import run

    home = Home()
    address = _address(gateway, home)
    ended = None if address is None else run(log_out(address, home))
    print(f"logged {ended.person.identity} out of {address}" if ended else "not logged in")


def whoami(gateway: GatewayOption = None, as_json: JsonOption = False) -> None:
    """Show whose session this is, and when it ends."""
    from gatepass.people.sessions import Session

    _describe(Session.load(gateway), as_json)


def dev_issuer(
    user: Annotated[
        list[str],
        typer.Option(metavar="NAME[=GROUP,...]", help="Someone who can log in. Repeat it."),
    ],
    port: Annotated[
        int, typer.Option(metavar="PORT", min=0, max=65535, help="On 127.0.0.1. 0 takes any.")
    ] = 5556,
) -> None:
    """Run an OpenID Connect issuer on loopback. It asks for no password."""
    import asyncio

    from gatepass.service import run_until_stopped
    from gatepass_cli.dev_issuer import DevIssuer, parse_users

    issuer = DevIssuer(parse_users(user))

    async def serve() -> None:
        async with issuer.serving(port):
            settings = (
                f"{{issuer: {json.dumps(issuer.url)}, clientId: gatepass, development: true}}"
            )
            _say(f"Put this in the Gateway's spec:\n  login: {settings}")
            print(issuer.url, flush=True)
            await asyncio.Event().wait()

    run_until_stopped(serve())


def _address(gateway: str | None, home: "Home") -> "Destination | None":
    from gatepass.destinations import parse_destination

    return parse_destination(gateway) if gateway else home.current()


async def _trusted(
    address: "Destination", home: "Home", ca_file: Path | None, pins: Sequence[str]
) -> bytes:
    from gatepass.files import read_file
    from gatepass.people import anchors
    from gatepass.people.sessions import CA_FILE
    from gatepass.pki.certificates import load_certificates

    if ca_file is not None:
        try:
            load_certificates(ca_pem := read_file(ca_file))
        except InvalidValueError as error:
            raise GatepassError(f"{ca_file}: {error}") from None
        return await anchors.from_given(address, ca_pem)
    if pins:
        return await anchors.from_pins(address, [anchors.parse_pin(pin) for pin in pins])
    if remembered := home.read(address, CA_FILE):
        return await anchors.from_memory(address, remembered)
    return await anchors.on_first_use(address, partial(_confirm, address))


def _confirm(address: "Destination", pins: Sequence[str]) -> bool:
    import signal

    if sys.stdin is None or not sys.stdin.isatty():
        return False
    _say("\n  ".join([f"This is your first login at {address}. It offers the CA", *pins]))
    # The event loop's own handler would not interrupt the read.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return typer.confirm("Is that what your administrator gave you?", err=True)
    finally:
        signal.signal(signal.SIGINT, previous)


async def _replace(session: "Session", home: "Home") -> None:
    """The earlier session is ended, since `logout` could no longer reach it."""
    from gatepass.people.login import end
    from gatepass.people.sessions import Session

    try:
        earlier = Session.load(str(session.gateway), home)
    except GatepassError:
        earlier = None
    session.save(home)
    if earlier is not None:
        try:
            await end(earlier)
        except GatepassError as error:
            _say(f"gatepass: of your earlier login: {error}")


def _show(url: str, code: str | None, *, opens: bool) -> None:
    import threading
    import webbrowser

    if code is not None:
        _say(f"Open this in any browser, and confirm the code {code}:\n  {url}")
        return
    _say(f"Log in with a browser on this machine, or use --device:\n  {url}")
    if opens:
        # Some browsers return only when they are closed, and the redirect must be served.
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()


def _describe(session: "Session", as_json: bool) -> None:
    from gatepass.people.anchors import pin_of
    from gatepass.pki.certificates import load_certificates
    from gatepass.times import format_time

    person = session.person
    pins = [pin_of(each) for each in load_certificates(session.ca_pem)]
    if as_json:
        described = {
            "identity": person.identity,
            "groups": person.groups,
            "gateway": str(session.gateway),
            "gateway_name": person.gateway,
            "not_after": format_time(person.not_after),
            "key_fingerprint": person.fingerprint,
            "ca_pins": pins,
        }
        print(json.dumps(described, indent=2))
        return
    print(f"identity  {person.identity}")
    print(f"groups    {', '.join(person.groups) or '(none)'}")
    print(f"gateway   {session.gateway} ({person.gateway})")
    print(f"until     {format_time(person.not_after)}")
    print(f"session   {person.fingerprint}")
    print(f"CA        {', '.join(pins)}")


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
