import json

from gatepass_cli.commands.options import JsonOption, RequiredDatabaseUrl


def migrate(database_url: RequiredDatabaseUrl, as_json: JsonOption = False) -> None:
    """Create or upgrade the tables and roles. The URL needs the owner's rights."""
    from gatepass.registry import schema
    from gatepass.registry.database import Database
    from gatepass.service import run

    applied = run(schema.migrate(Database(database_url, query_timeout=600)))
    if as_json:
        print(json.dumps({"applied": applied, "version": max(schema.migrations())}))
    else:
        print("\n".join(f"applied {name}" for name in applied) or "the schema is up to date")
