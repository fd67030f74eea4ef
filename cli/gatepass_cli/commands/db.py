"""`gatepass db`."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from gatepass_cli.commands.options import JsonOption

_DEFAULT_PATHS = (["public"], ["$user", "public"])
_NO_CATALOG = "some rules use the catalog, so without --catalog-fixture the gateway may differ"

app = typer.Typer(
    help="Reach a database, or try its policy.", no_args_is_help=True, rich_markup_mode=None
)


@app.command()
def explain(
    file: Annotated[Path, typer.Argument(help="DBService resources, or an agentsh policy file.")],
    service: Annotated[str, typer.Option(metavar="[NAMESPACE/]NAME", help="The service to ask.")],
    sql: Annotated[str, typer.Option(help="One statement or several, or - for standard input.")],
    catalog_fixture: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A snapshot of the catalog, in which to resolve names."),
    ] = None,
    search_path: Annotated[
        str | None,
        typer.Option(metavar="SCHEMA,...", help="Without a fixture: the session's search path."),
    ] = None,
    temp_tables: Annotated[
        str, typer.Option(metavar="NAME,...", help="Without a fixture: its temporary tables.")
    ] = "",
    as_json: JsonOption = False,
) -> None:
    """Show what the rules make of some SQL. A denial is an answer too, and exits with 0."""
    from gatepass.files import read_file
    from gatepass.resources.reading import MAX_FILE_SIZE
    from gatepass.sql.classifier import SearchPath
    from gatepass.sql.fixtures import read_fixture
    from gatepass_cli.db_services import find_service
    from gatepass_cli.sql_explaining import explain_sql, piped_sql

    if catalog_fixture and (search_path is not None or temp_tables):
        raise typer.BadParameter("a fixture has its own search path and tables")
    path = SearchPath(
        is_changed=search_path is not None and _items(search_path) not in _DEFAULT_PATHS,
        temp_tables=frozenset(_items(temp_tables)),
    )
    spec, warnings = find_service(file, service)
    fixture = None
    if catalog_fixture:
        data = read_file(catalog_fixture, limit=MAX_FILE_SIZE)
        fixture = read_fixture(str(catalog_fixture), data)
    answer = explain_sql(spec, piped_sql() if sql == "-" else sql, fixture, path)
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if answer.policy.uses_catalog and spec.dialect.has_catalog and not fixture:
        print(f"note: {_NO_CATALOG}", file=sys.stderr)
    print(json.dumps(answer.to_json(), indent=2) if as_json else answer.to_text())


def _items(text: str) -> list[str]:
    return [item.strip().strip('"') for item in text.split(",")]


@app.command("import")
def import_(
    file: Annotated[Path, typer.Argument(help="An agentsh policy file.")],
    namespace: Annotated[
        str | None, typer.Option("--namespace", "-n", help="Put the resources in this namespace.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Print a DBService for each of agentsh's db_services, and on stderr what was left out."""
    from gatepass_cli.importing import as_yaml, import_policy

    documents, remarks = import_policy(file, namespace)
    for remark in remarks:
        print(remark, file=sys.stderr)
    if as_json:
        print(json.dumps({"apiVersion": "v1", "kind": "List", "items": documents}, indent=2))
    else:
        print(as_yaml(documents), end="")
