"""A text that the client sent, and what the rules make of it, in the form that the wire needs."""

import time
from dataclasses import dataclass

from gatepass.resources.db_service import LogLevel
from gatepass.sql.describing import effect_as_json
from gatepass.sql.effects import Statement
from gatepass.sql.judging import Judgement
from gatepass.sql.policy import Policy
from gatepass.sql.presets import commits
from gatepass.sql.verdicts import Verdict
from gatepass.sql.vocabulary import Decision, Group
from gatepass_dataplane.postgres.encodings import unreadable

Entries = tuple[tuple[str, Decision], ...]
"""The start of each statement's audit record, already encoded, and its decision."""

_MAX_EFFECTS, _MAX_OBJECTS = 32, 128
_STATEMENT_BYTES, _NAME_BYTES = 2048, 320
_RUNS_UNASKED = (Decision.ALLOW, Decision.AUDIT, Decision.REDIRECT)


@dataclass(frozen=True, slots=True)
class Source:
    raw: bytes
    text: str
    codec: str
    statements: tuple[Statement, ...]
    function: int | None = None
    """The OID that a FunctionCall message names. It has no text."""

    def shown(self, statement: Statement, level: LogLevel, limit: int) -> str | None:
        if level is LogLevel.NONE:
            return None
        text = statement.redacted
        if level is LogLevel.FULL and self.text and not statement.holds_secret:
            text = self.text[statement.start : min(statement.end, statement.start + limit + 1)]
        return text if len(text) <= limit else f"{text[:limit]} [cut short]"


class Ruling:
    __slots__ = (
        "copies_in",
        "ends_read_only",
        "entries",
        "epoch",
        "generation",
        "has_boundary",
        "is_routine",
        "is_stateful",
        "judgement",
        "made_at",
        "policy",
        "rewritten",
        "source",
        "unsettles",
    )

    def __init__(self, source: Source, judgement: Judgement, policy: Policy) -> None:
        statements = judgement.statements
        self.source, self.judgement, self.policy = source, judgement, policy
        self.rewritten = _encoded(judgement.text, source) if judgement.text != source.text else None
        self.is_stateful = any(map(is_stateful, (*source.statements, *statements)))
        self.unsettles = any(map(_unsettles, statements))
        self.has_boundary = any(statement.boundary for statement in statements)
        self.ends_read_only = policy.is_read_only and any(map(commits, statements))
        self.copies_in = any(statement.copies_in for statement in statements)
        self.is_routine = judgement.verdict.decision in _RUNS_UNASKED and not (
            self.is_stateful or self.unsettles or self.copies_in
        )
        """Sending it and recording it is all there is to do."""
        self.entries: Entries = ()
        self.made_at = time.monotonic()
        self.generation = self.epoch = -1

    @classmethod
    def refusing(cls, source: Source, policy: Policy) -> "Ruling":
        """For the record of a text that was read, but could not be judged."""
        denial = Verdict(Decision.DENY)
        verdicts = (denial,) * len(source.statements)
        return cls(source, Judgement(source.statements, verdicts, denial, source.text), policy)

    @property
    def weight(self) -> int:
        """Roughly the bytes that keeping it takes."""
        statements = self.judgement.statements
        names = sum(each.uses + len(each.mentions) for each in statements)
        texts = 2 * len(self.source.raw) + sum(len(text) for text, _ in self.entries)
        return texts + len(statements) * _STATEMENT_BYTES + names * _NAME_BYTES

    @property
    def holds_for_its_shape(self) -> bool:
        """Whether other constants would give the same ruling, and the same records."""
        return (
            self.is_routine
            and self.rewritten is None
            and self.policy.spec.log_statements is not LogLevel.FULL
            and not any(statement.depends_on_constants for statement in self.source.statements)
        )


def is_stateful(statement: Statement) -> bool:
    """Whether it makes or uses a name that lives in the connection."""
    names = statement.executes, statement.deallocates, statement.declares_cursor
    return any(name is not None for name in (*names, statement.uses_cursor, statement.prepares))


def described(statement: Statement) -> dict[str, object]:
    """For an audit record or an approver, so of a bounded size."""
    effects = [effect_as_json(effect) for effect in statement.effects[:_MAX_EFFECTS]]
    room = _MAX_OBJECTS
    for effect in effects:
        objects = effect["objects"]
        assert isinstance(objects, list)
        if len(objects) > room:
            effect["objects_left_out"] = len(objects) - room
            del objects[room:]
        room -= len(objects)
    fields = {"verb": statement.verb, "effects": effects, "statement_digest": statement.digest}
    left_out = len(statement.effects) - len(effects)
    return {**fields, "effects_left_out": left_out} if left_out else dict(fields)


def _unsettles(statement: Statement) -> bool:
    # Any setting counts, for the sake of the encoding. A cursor runs its query as it is read.
    return (
        statement.unsettles
        or statement.uses_cursor is not None
        or any(effect.group is Group.SESSION for effect in statement.effects)
    )


def _encoded(text: str, source: Source) -> bytes:
    try:
        return text.encode(source.codec)
    except UnicodeEncodeError:
        raise unreadable("its redirect cannot be written in the client's encoding") from None
