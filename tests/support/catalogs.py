"""Judges texts against a real server's catalog, as the gateway does, with no gateway."""

from gatepass.resources.manifests import parse_object
from gatepass.sql.catalog import LOOKUP, lookup_argument, read_lookup
from gatepass.sql.classifier import classify
from gatepass.sql.judging import judge, names_in
from gatepass.sql.policy import Policy
from tests.support.policy import db_service

RESOLVED = {"matchObjectResolution": "catalog_resolved"}


def rule(decision, operations="*", **fields):
    return {"name": decision, "decision": decision, "operations": operations.split(), **fields}


def policy(*rules, **spec):
    return Policy(parse_object(db_service("db:5432", *rules, **spec)).spec)


def look_up(connection, names):
    names = list(names)
    result = connection.pgconn.exec_params(LOOKUP.encode("ascii"), [lookup_argument(names)])
    assert not result.error_message, result.error_message
    assert (result.ntuples, result.nfields) == (1, 1)
    assert result.get_value(0, 0).isascii()
    return read_lookup(names, result.get_value(0, 0))


def judged(connection, text, policy, prepared=(), **state):
    """`prepared` has the text of each prepared statement, by name."""
    dialect = policy.spec.dialect
    known = {name: classify(body, dialect)[0] for name, body in dict(prepared).items()}
    statements = classify(text, dialect)
    catalog = connection and look_up(connection, names_in(statements, known)).entries
    return judge(text, statements, policy, catalog, known, **{"live": True, **state})


def outcome(*arguments, **state):
    verdict = judged(*arguments, **state).verdict
    return verdict.reason or verdict.decision
