"""The start of a Query that has to run before the names in the rest of it can be looked up.

A lookup is impossible in a failed transaction. In a new one it takes the snapshot, after which the
isolation level cannot be set.
"""

from collections.abc import Sequence

from gatepass.sql.effects import Boundary, Statement
from gatepass_dataplane.postgres import messages


def end_of_preamble(statements: Sequence[Statement], status: int) -> int:
    """An offset in the text, or 0. Nothing before it commits anything by being sent alone."""
    is_failed, is_open = status == messages.FAILED, status != messages.IDLE
    is_needed, end = is_failed, 0
    for statement in statements[:-1] if is_open else ():
        verb = statement.verb
        if verb in ("ROLLBACK", "ROLLBACK_TO", "BEGIN") or (verb == "COMMIT" and is_failed):
            is_needed |= verb == "BEGIN" and is_open
            is_open = statement.boundary is not Boundary.END
        elif verb in ("SET", "SET_LOCAL") and is_open:
            is_needed |= _sets_transaction(statement)
        else:
            break
        is_failed, end = False, statement.end
    return end if is_needed else 0


def _sets_transaction(statement: Statement) -> bool:
    names = [each.name for effect in statement.effects for each in effect.objects]
    return names in (["transaction"], ["transaction snapshot"])
