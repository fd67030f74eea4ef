"""Splits a text, and makes a `Statement` of the notes on each part."""

import re
from dataclasses import replace

from gatepass.sql import limits, parser
from gatepass.sql.classifier import queries, redshift
from gatepass.sql.classifier.notes import Notes, SearchPath, effects_of, relation
from gatepass.sql.classifier.thinning import thinned
from gatepass.sql.classifier.walking import notes_on
from gatepass.sql.effects import DbObject, Mention, Statement
from gatepass.sql.lexing import Piece, pieces_of
from gatepass.sql.limits import TooComplexError
from gatepass.sql.redaction import Redaction, redact, redact_unparsed, without_words
from gatepass.sql.rewriting import extent_of_name
from gatepass.sql.vocabulary import RELATION_KINDS, Dialect, Kind

DEFAULT_PATH = SearchPath()
THINNED_ABOVE = 4096

# In other statements the library finds constants by searching the text, and can miss.
_NORMALIZED = frozenset({*queries.VISITORS, "VariableSetStmt", "ExplainStmt", "DeclareCursorStmt"})
_ESCAPED_QUOTE = re.compile(r"(?<!\\)(?:\\\\)*\\'")
_FOLDED_BY_REDSHIFT = RELATION_KINDS | {Kind.FUNCTION, Kind.SCHEMA}


def classify(text: str, dialect: Dialect, path: SearchPath = DEFAULT_PATH) -> tuple[Statement, ...]:
    """A text that cannot be parsed, for whatever reason, is one `unknown` statement."""
    try:
        return classify_or_raise(text, dialect, path)
    except TooComplexError as error:
        return (_unknown(text, f"parse: {error}"),)


def classify_or_raise(
    text: str, dialect: Dialect, path: SearchPath = DEFAULT_PATH
) -> tuple[Statement, ...]:
    """As `classify`, but a text beyond the limits raises TooComplexError."""
    if not dialect.has_catalog and _has_doubtful_string(text):
        return (_unknown(text, f"parse: in {dialect}, a backslash may hide a string's end"),)
    try:
        parsed = parser.parse(text, thinned if len(text) > THINNED_ABOVE else None)
    except parser.ParseError as error:
        is_redshift = dialect is Dialect.REDSHIFT and "\0" not in text
        if notes := redshift.notes_on_unparsed(text) if is_redshift else None:
            return (_statement(_folded(notes), redact(text), 0, len(text), path),)
        return (_unknown(text, f"parse: {error}"),)

    statements = []
    for each in parsed:
        tree, start, end, *_ = each
        notes, written = notes_on(tree), text[start:end]
        mentions = _mentions(notes, each)
        if _NORMALIZED & tree.keys():
            redaction = redact(parser.normalized(written))
        else:
            redaction = redact(without_words(written, each.offsets(sorted(notes.set_values))))
        notes = _folded(notes) if dialect is Dialect.REDSHIFT else notes
        statements.append(_statement(notes, redaction, start, end, path, mentions))
    if len(text) > limits.MAX_NAMES:
        _check_names(statements)
    return tuple(statements)


def _check_names(statements: list[Statement]) -> None:
    if sum(each.uses for each in statements) > limits.MAX_USES:
        raise TooComplexError(limits.TOO_MANY_USES)
    names: set[DbObject] = set()
    for each in statements:
        objects = [effect.objects for effect in each.effects + each.implied]
        names.update(each.calls, each.operators, each.attributes, *objects)
    if len(names) > limits.MAX_NAMES:
        raise TooComplexError(f"the text has more than {limits.MAX_NAMES:,} different names")


def _unknown(text: str, why: str) -> Statement:
    notes = Notes("UNKNOWN", holds_secret=True, not_rewritable="it cannot be parsed")
    notes.give_up(why)
    return _statement(notes, redact_unparsed(text), 0, len(text), DEFAULT_PATH)


def _has_doubtful_string(text: str) -> bool:
    return "\\'" in text and any(
        piece is Piece.STRING and written.startswith("'") and _ESCAPED_QUOTE.search(written)
        for piece, written in pieces_of(text)
    )


def _folded(notes: Notes) -> Notes:
    """Redshift folds quoted names too."""

    def fold(objects: dict[DbObject, None]) -> dict[DbObject, None]:
        return dict.fromkeys(
            replace(each, name=each.name.lower(), schema=each.schema.lower())
            if each.kind in _FOLDED_BY_REDSHIFT
            else each
            for each in objects
        )

    return replace(
        notes,
        effects={heading: fold(objects) for heading, objects in notes.effects.items()},
        implied={heading: fold(objects) for heading, objects in notes.implied.items()},
        calls=fold(notes.calls),
    )


def _mentions(notes: Notes, parsed: parser.Parsed) -> tuple[Mention, ...]:
    if len(notes.named) > limits.MAX_NAMES:
        notes.not_rewritable = "it names too many relations"
    if notes.not_rewritable:
        return ()
    written, start, mentions = parsed.encoded.decode(), parsed.start, []
    nodes = sorted(notes.named, key=lambda node: node["location"])
    for node, at in zip(nodes, parsed.offsets(each["location"] for each in nodes), strict=True):
        end, following = extent_of_name(written, at)
        obstacle = ""
        if node["relname"] in notes.full_column_names:
            obstacle = "a column is named with the relation's schema"
        elif following == "&" or (
            "alias" not in node and following == ("*" if "inh" in node else ")")
        ):
            obstacle = "the relation is written in a form that cannot take an alias"
        mentions.append(Mention(relation(node), start + at, start + end, "alias" in node, obstacle))
    return tuple(mentions)


def _statement(
    notes: Notes,
    redaction: Redaction,
    start: int,
    end: int,
    path: SearchPath,
    mentions: tuple[Mention, ...] = (),
) -> Statement:
    statement = Statement(
        notes.verb,
        effects_of(notes.effects, path),
        implied=effects_of(notes.implied, path),
        calls=tuple(notes.calls),
        operators=tuple(notes.operators),
        attributes=tuple(notes.attributes),
        error=notes.error,
        start=start,
        end=end,
        digest=redaction.digest,
        redacted=redaction.text,
        holds_secret=notes.holds_secret,
        boundary=notes.boundary,
        executes=notes.executes,
        deallocates=notes.deallocates,
        declares_cursor=notes.declares_cursor,
        holds_cursor=notes.holds_cursor,
        uses_cursor=notes.uses_cursor,
        copies_in=notes.copies_in,
        unsettles=notes.unsettles,
        has_quoted_queries=bool(notes.quoted_queries),
        lifts_read_only=notes.lifts_read_only,
        depends_on_constants=notes.depends_on_constants,
        mentions=mentions,
        not_rewritable=notes.not_rewritable,
    )
    if notes.prepared_name is None:
        return statement
    inner = replace(statement, verb=notes.verb.removeprefix("PREPARE_"))
    return replace(statement, prepares=(notes.prepared_name, inner), unsettles=False)
