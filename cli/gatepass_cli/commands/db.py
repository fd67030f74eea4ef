"""`gatepass db`."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from gatepass_cli.commands.options import JsonOption

app = typer.Typer(
    help="Work with database policies, offline.", no_args_is_help=True, rich_markup_mode=None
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
    as_json: JsonOption = False,
) -> None:
    """Show what the rules make of some SQL. A denial is an answer too, and exits with 0."""
    from gatepass_cli import sql_explaining

    explanation = sql_explaining.explain(file, service, sql, catalog_fixture)
    if as_json:
        print(json.dumps(explanation, indent=2))
    else:
        print("\n".join(sql_explaining.lines(explanation)))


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
