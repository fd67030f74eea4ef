"""Judges texts against a real server's catalog, as the gateway does, with no gateway."""

from gatepass.sql.catalog import LOOKUP, lookup_argument, read_lookup


def look_up(connection, names):
    names = list(names)
    result = connection.pgconn.exec_params(LOOKUP.encode("ascii"), [lookup_argument(names)])
    assert not result.error_message, result.error_message
    assert (result.ntuples, result.nfields) == (1, 1)
    assert result.get_value(0, 0).isascii()
    return read_lookup(names, result.get_value(0, 0))
