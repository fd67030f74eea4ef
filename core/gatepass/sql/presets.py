"""`preset: read-only`. What it neither allows nor forbids is left to the rules."""

from gatepass.sql.effects import Effect, Statement
from gatepass.sql.vocabulary import Group

READ_ONLY = "read-only"

_CHANGES_USER = frozenset({"set_role", "set_session_authorization"})
_TAKES_LOCK = ("pg_advisory_lock", "pg_advisory_xact_lock", "pg_try_advisory_")
_NOT_WRITING = frozenset(
    {Group.READ, Group.TRANSACTION, Group.SESSION, Group.NOTIFY, Group.LOCK, Group.BULK_EXPORT}
)


def forbids(effect: Effect) -> bool:
    if effect.group is Group.PROCEDURAL:
        # A rule may trust a function that a query calls: it runs in the query's read-only
        # transaction. DO and CALL can start transactions of their own, and functions such as
        # pg_drop_replication_slot work even in a read-only one.
        return effect.subtype != "escalated_function_call"
    return effect.group not in _NOT_WRITING


def allows(effect: Effect, statement: Statement) -> bool:
    match effect.group:
        case Group.READ | Group.TRANSACTION:
            return True
        case Group.SESSION:
            return effect.subtype not in _CHANGES_USER or statement.verb == "RESET"
        case Group.BULK_EXPORT:
            return effect.subtype == "copy_to_stdout"
        case Group.LOCK if effect.subtype == "advisory":
            names = (each.name.lower() for each in statement.calls + statement.attributes)
            return not any(name.startswith(_TAKES_LOCK) for name in names)
        case Group.LOCK:
            return effect.subtype == "access_share"
        case Group.NOTIFY:
            return statement.verb == "UNLISTEN"
    return False


def commits(statement: Statement) -> bool:
    """A function may have changed the session's default, and the next transaction would take it
    up. So nothing may run after this until the server has said what the default is."""
    return statement.verb == "COMMIT"
