"""The `gatepass` command. Each command imports its machinery when it runs, so help is quick."""

import io
import sys
from typing import Annotated

import typer

from gatepass import __version__
from gatepass.errors import GatepassError
from gatepass_cli.commands import (
    aauth,
    approvals,
    audit,
    auth,
    connector,
    db,
    explain,
    gateway,
    keygen,
    login,
    migrate,
    people,
    permission,
    pod,
    roles,
    setup,
    sidecar,
    status,
    up,
    validate,
)

app = typer.Typer(
    help="Decide what AI agents may reach, and prove afterwards what they did.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    # A pretty traceback shows local variables, and ours hold keys.
    pretty_exceptions_enable=False,
)
# Whatever follows the command's name is the command's own, with or without `--`.
app.command(context_settings={"allow_interspersed_args": False})(up.up)
app.command()(status.status)
app.command()(explain.explain)
app.command()(login.login)
app.command()(login.logout)
app.command()(login.whoami)
app.command()(people.ls)
app.command()(people.kube)
app.command()(approvals.request_access)
app.command()(approvals.requests)
app.command()(approvals.approve)
app.command()(approvals.deny)
app.command()(migrate.migrate)
app.command()(gateway.gateway)
app.command()(sidecar.sidecar)
app.command()(connector.connector)
app.command()(roles.operator)
app.command()(roles.authority)
app.command()(login.dev_issuer)
app.add_typer(aauth.app, name="aauth")
app.add_typer(audit.app, name="audit")
app.add_typer(auth.app, name="auth")
db.app.command("proxy")(people.db_proxy)
app.add_typer(db.app, name="db")
app.add_typer(people.mcp_app, name="mcp")
app.add_typer(people.tcp_app, name="tcp")
app.add_typer(pod.app, name="pod", hidden=True)
app.add_typer(setup.app, name="setup", hidden=True)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gatepass {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


app.command()(validate.validate)
app.command()(keygen.keygen)
app.add_typer(permission.app, name="permission")


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Users' names are printed, and the locale may lack their letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="gatepass")
    except GatepassError as error:
        print(f"gatepass: {error}", file=sys.stderr)
        sys.exit(1)
