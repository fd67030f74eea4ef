"""Anchored, case-sensitive globs: `*`, `?`, `[a-z]`, `[!a]`, `{a,b}` and backslash escapes.

Braces are expanded first. What is left never backtracks past a star, so a match costs at most the
length of the pattern times that of the text.
"""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from gatepass.errors import InvalidValueError

MAX_LENGTH = 256
MAX_ALTERNATIVES = 64

_TOKEN = re.compile(r"\\.|\[(?:\\.|[^]\\])*\]|.", re.DOTALL)
_MEMBER = re.compile(r"(\\.|.)(?:-(\\.|.))?", re.DOTALL)


class _Token(NamedTuple):
    regex: str
    literal: str | None = None


_STAR = _Token(".*")
_DOT = _Token(r"\.", ".")
_PARENTHESIS = _Token(r"\(", "(")
_Alternative = tuple[_Token, ...]


class Globs:
    """Holds each text that one of its patterns matches."""

    def __init__(self, alternatives: Iterable[_Alternative]) -> None:
        self._alternatives = tuple(dict.fromkeys(alternatives))
        self.literals = frozenset(
            "".join(token.literal or "" for token in each)
            for each in self._alternatives
            if _is_literal(each)
        )
        """What it names outright, with no wildcard."""
        wild = [_regex(each) for each in self._alternatives if not _is_literal(each)]
        self._wild = re.compile("|".join(wild), re.DOTALL) if wild else None

    def __bool__(self) -> bool:
        return bool(self._alternatives)

    def __contains__(self, text: str) -> bool:
        return text in self.literals or bool(self._wild and self._wild.fullmatch(text))

    def in_any_schema(self) -> "Globs":
        """From patterns for `schema.name`, those for the name alone."""
        return Globs(name for each in self._alternatives for name in _names(each))

    def with_any_arguments(self) -> "Globs":
        """From patterns for `schema.name(arguments)`, those for `schema.name`."""
        return Globs(map(_before_arguments, self._alternatives))


def compile_globs(patterns: Iterable[str]) -> Globs:
    return Globs(each for pattern in patterns for each in _expand(pattern))


def check_glob(pattern: str) -> str:
    _expand(pattern)
    return pattern


def _expand(pattern: str) -> list[_Alternative]:
    current: list[_Alternative] = [()]
    # For each open brace: what stands before it, and its finished branches.
    braces: list[tuple[list[_Alternative], list[_Alternative]]] = []
    for text in _TOKEN.findall(pattern):
        if text == "{":
            braces.append((current, []))
            current = [()]
        elif text == "," and braces:
            braces[-1][1].extend(current)
            current = [()]
        elif text == "}" and braces:
            heads, branches = braces.pop()
            if len(heads) * len(branches + current) > MAX_ALTERNATIVES:
                raise InvalidValueError(f"its braces make over {MAX_ALTERNATIVES} alternatives")
            current = [head + branch for head in heads for branch in branches + current]
        else:
            token = _token(text)
            current = [(*each, token) for each in current]
    if braces:
        raise InvalidValueError("a `{` is not closed")
    return current


def _token(text: str) -> _Token:
    match text:
        case "*":
            return _STAR
        case "?":
            return _Token(".")
        case "[":
            raise InvalidValueError("a `[` is not closed")
        case "\\":
            raise InvalidValueError("it ends in a backslash")
    if text.startswith("["):
        return _Token(_character_class(text[1:-1]))
    return _Token(re.escape(text[-1]), text[-1])


def _character_class(inside: str) -> str:
    members = _MEMBER.findall(inside.removeprefix("!"))
    ranges = [(low[-1], (high or low)[-1]) for low, high in members]
    if not ranges:
        raise InvalidValueError("its `[]` holds no character; write `\\[\\]` for the brackets")
    if any(low > high for low, high in ranges):
        raise InvalidValueError("a range in its `[]` runs backwards")
    listed = "".join(f"{re.escape(low)}-{re.escape(high)}" for low, high in ranges)
    return f"[^{listed}]" if inside.startswith("!") else f"[{listed}]"


def _is_literal(tokens: _Alternative) -> bool:
    return all(token.literal is not None for token in tokens)


def _regex(tokens: _Alternative) -> str:
    runs = [""]
    for token in tokens:
        if token == _STAR:
            runs.append("")
        else:
            runs[-1] += token.regex
    if len(runs) == 1:
        return runs[0]
    # Between two stars, a run's earliest place is as good as any: atomic groups keep it there.
    first, *middle, last = runs
    return first + "".join(f"(?>.*?{run})" for run in middle) + f".*{last}"


def _names(tokens: _Alternative) -> Iterator[_Alternative]:
    """What follows each token that could be the dot after the schema."""
    in_schema = True
    for index, token in enumerate(tokens):
        if token == _DOT:
            in_schema = False
            yield tokens[index + 1 :]
        elif in_schema and token.literal is None:
            yield tokens[index:] if token == _STAR else tokens[index + 1 :]


def _before_arguments(tokens: _Alternative) -> _Alternative:
    if _PARENTHESIS in tokens:
        return tokens[: tokens.index(_PARENTHESIS)]
    if _STAR in tokens:
        return tokens[: len(tokens) - tokens[::-1].index(_STAR)]
    return tokens
