"""SQL's EXECUTE stands for the statement that was prepared."""

from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping, MutableMapping
from dataclasses import replace

from gatepass.sql.effects import Statement
from gatepass.sql.vocabulary import RANK, Group

# The wire protocol can prepare an EXECUTE, even one of itself.
_MAX_DEPTH = 8


def expanded(
    statements: Iterable[Statement], prepared: Mapping[str, Statement]
) -> Iterator[Statement | None]:
    """Each with what it executes, as prepared before the text or in it. None if that is unknown."""
    changes: dict[str, Statement | None] = {}
    known: MutableMapping[str, Statement | None] = ChainMap(changes, prepared)  # type: ignore[arg-type]
    for written in statements:
        statement = _expanded(written, known, _MAX_DEPTH)
        yield statement
        if statement is None:
            continue
        if statement.deallocates == "":
            known = {}
        elif statement.deallocates:
            known[statement.deallocates] = None
        if statement.prepares:
            # If the name is taken this fails, and nothing after it runs.
            name, body = statement.prepares
            known[name] = body


def _expanded(
    outer: Statement, known: Mapping[str, Statement | None], depth: int
) -> Statement | None:
    if outer.executes is None:
        return outer
    body = known.get(outer.executes) if depth else None
    inner = body and _expanded(body, known, depth - 1)
    if inner is None:
        return None
    own = (effect for effect in outer.effects if effect.objects or effect.group is not Group.READ)
    effects = dict.fromkeys((*inner.effects, *own))
    return replace(
        inner,
        verb=outer.verb,
        effects=tuple(sorted(effects, key=lambda effect: RANK[effect.group])),
        implied=inner.implied + outer.implied,
        calls=inner.calls + outer.calls,
        operators=inner.operators + outer.operators,
        attributes=inner.attributes + outer.attributes,
        error=outer.error or inner.error,
        start=outer.start,
        end=outer.end,
        digest=outer.digest,
        redacted=outer.redacted,
        holds_secret=outer.holds_secret or inner.holds_secret,
        executes=outer.executes,
        unsettles=outer.unsettles or inner.unsettles,
        lifts_read_only=outer.lifts_read_only or inner.lifts_read_only,
        depends_on_constants=True,
        mentions=(),
        not_rewritable="it executes a prepared statement",
    )
