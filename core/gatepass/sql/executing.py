"""SQL's EXECUTE stands for the statement that was prepared."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace

from gatepass.sql.effects import Effect, Statement
from gatepass.sql.vocabulary import RANK, Group

# The wire protocol can prepare an EXECUTE, even one of itself.
_MAX_DEPTH = 8


def expanded(
    statements: Iterable[Statement], prepared: Mapping[str, Statement]
) -> Iterator[Statement | None]:
    """Each with what it executes, as prepared before the text or in it. None if that is unknown."""
    changes: dict[str, Statement | None] = {}

    def find(name: str) -> Statement | None:
        return changes.get(name, prepared.get(name))

    for written in statements:
        statement = _expanded(written, find, _MAX_DEPTH)
        yield statement
        if statement is None:
            continue
        if statement.deallocates == "":
            changes, prepared = {}, {}
        elif statement.deallocates:
            changes[statement.deallocates] = None
        if statement.prepares:
            # If the name is taken this fails, and nothing after it runs.
            name, body = statement.prepares
            changes[name] = body


def beyond_selecting(statement: Statement) -> list[Effect]:
    """Its effects, but for the `read` of nothing that stands for evaluating an expression."""
    return [each for each in statement.effects if each.objects or each.group is not Group.READ]


def in_order(effects: Iterable[Effect]) -> tuple[Effect, ...]:
    return tuple(sorted(dict.fromkeys(effects), key=lambda effect: RANK[effect.group]))


def _expanded(
    outer: Statement, find: Callable[[str], Statement | None], depth: int
) -> Statement | None:
    if outer.executes is None:
        return outer
    body = find(outer.executes) if depth else None
    inner = body and _expanded(body, find, depth - 1)
    if inner is None:
        return None
    if outer.verb != "EXECUTE":
        # EXPLAIN and CREATE TABLE AS run queries alone, and EXPLAIN succeeds for any statement.
        inner = replace(
            inner,
            boundary=None,
            prepares=None,
            deallocates=None,
            declares_cursor=None,
            copies_in=False,
        )
    return replace(
        inner,
        verb=inner.verb if inner.boundary else outer.verb,  # a COMMIT must be known for one
        effects=in_order([*inner.effects, *beyond_selecting(outer)]),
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
