"""The registry in Postgres: connections, schema, and reading and following its rows."""
