"""The steps that the chart runs. They are internal to it, and may change with any release."""

import os
from collections.abc import Coroutine
from pathlib import Path
from typing import Annotated, Any

import typer

from gatepass.errors import GatepassError

app = typer.Typer(help="Steps that the Helm chart runs.", no_args_is_help=True)


@app.callback()
def _configure_logs() -> None:
    from gatepass.logs import configure_logs

    configure_logs()


@app.command()
def prepare(
    namespace: Annotated[str, typer.Option(help="The installation's namespace.")],
    owner_secret: Annotated[
        str | None, typer.Option(help="The Secret with an existing database's URL.")
    ] = None,
    owner_key: Annotated[str, typer.Option(help="Its entry that holds the URL.")] = "url",
) -> None:
    """Create the CA and the database's logins where they are absent, and apply the CRDs."""
    from gatepass_operator.kubernetes import setup
    from gatepass_operator.kubernetes.api import Access, connect

    async def main() -> None:
        owner = setup.SecretEntry(owner_secret, owner_key) if owner_secret else None
        async with connect(Access.in_cluster()) as api:
            await setup.prepare(api, namespace, owner)

    _finish(main())


@app.command()
def migrate(
    wait: Annotated[float, typer.Option(help="Seconds to wait for Postgres.")] = 300,
) -> None:
    """Migrate with GATEPASS_OWNER_URL, and create the login of each GATEPASS_<ROLE>_URL."""
    from gatepass_operator.kubernetes.logins import ENTRIES, prepare_database

    owner_url = _variable("GATEPASS_OWNER_URL")
    urls = {role: _variable(f"GATEPASS_{entry.upper()}_URL") for entry, role in ENTRIES.items()}
    _finish(prepare_database(owner_url, urls, wait))


@app.command()
def postgres(
    folder: Annotated[Path, typer.Option(help="Where the data is kept.")],
    host: Annotated[str, typer.Option(help="The addresses to listen on.")] = "*",
    port: int = 5432,
    health: Annotated[str, typer.Option(help="Where to serve /readyz.")] = "[::]:9090",
) -> None:
    """Run the bundled Postgres. Its owner's password is GATEPASS_OWNER_PASSWORD."""
    from gatepass.destinations import parse_listen_address
    from gatepass.service import run_until_stopped
    from gatepass_cli.local.bundled_postgres import BundledPostgres

    server = BundledPostgres(folder, host, port, _variable("GATEPASS_OWNER_PASSWORD"))
    run_until_stopped(server.serve(parse_listen_address(health)))


@app.command()
def check(
    servers: Annotated[list[str], typer.Argument(metavar="HOST:PORT...")],
    ca_cert: Annotated[Path, typer.Option(help="The installation's CA.")],
    wait: Annotated[float, typer.Option(help="Seconds to keep trying.")] = 30,
) -> None:
    """Check that each server answers with a certificate from the installation's CA."""
    from gatepass.destinations import parse_destination
    from gatepass.files import read_file
    from gatepass_operator.kubernetes.selftest import check_servers

    _finish(check_servers(list(map(parse_destination, servers)), read_file(ca_cert), wait))


@app.command()
def fetch_ca(
    namespace: Annotated[str, typer.Option(help="The installation's namespace.")],
    out: Annotated[Path, typer.Option(help="The file to write.")],
) -> None:
    """Copy the CA's certificate from its ConfigMap, for a pod in another namespace."""
    from gatepass.files import PUBLIC, write_file
    from gatepass_operator.kubernetes.api import Access, connect
    from gatepass_operator.kubernetes.lineage import published_ca

    async def main() -> None:
        async with connect(Access.in_cluster()) as api:
            write_file(out, await published_ca(api, namespace), mode=PUBLIC)

    _finish(main())


def _finish(step: Coroutine[Any, Any, None]) -> None:
    """A step that a signal cuts short must not exit with 0: Kubernetes would take it for done."""
    from gatepass.service import run, stop_event, unless_stopped

    async def main() -> bool:
        return await unless_stopped(step, stop_event())

    if not run(main()):
        raise GatepassError("stopped before it had finished")


def _variable(name: str) -> str:
    if not (value := os.environ.get(name, "").strip()):
        raise GatepassError(f"{name} is not set")
    return value
