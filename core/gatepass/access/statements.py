"""Cuts Cedar text into statements, and bounds each before Cedar sees it.

Cedar's parser recurses without a limit, so deep nesting would end the process. It copies the left
side of `is` and of `has a.b`, so a short text could stand for a vast one. And its validator
compares a misspelt field with each key of a record, in quadratic time and memory.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from gatepass.errors import InvalidValueError

MAX_NESTING = 16
MAX_OPERATORS = 200
MAX_TOKENS = 4096
MAX_TOKEN_LENGTH = 1024

# A string that is never closed is one token too, or each later quote would start another search.
_TOKEN = re.compile(r'//[^\r\n]*|"(?:\\.|[^"\\])*+"?|\w+|&&|\|\||::|\S', re.DOTALL)
_OPENING, _CLOSING = frozenset("([{"), frozenset(")]}")
_OPERATORS = frozenset({"&&", "||", "if", "when", "unless", *"+-*.[!"})
_BEFORE_OPERAND = frozenset({"&&", "||", ",", "if", "then", "else", *_OPENING})


class PolicyTextError(InvalidValueError):
    def __init__(self, line: int, problem: str) -> None:
        super().__init__(f"line {line}: {problem}")


@dataclass(frozen=True)
class Statement:
    line: int
    text: str
    tokens: tuple[str, ...]

    @property
    def is_permit(self) -> bool:
        """Its effect is the first word that is not an annotation's name."""
        pairs = zip(("", *self.tokens), self.tokens, strict=False)
        words = (token for before, token in pairs if before != "@" and token.isidentifier())
        return next(words, None) == "permit"

    def check_size(self) -> None:
        if problem := next(self._excesses(), None):
            raise PolicyTextError(self.line, problem)

    def _excesses(self) -> Iterator[str]:
        if sum(token in _OPERATORS for token in self.tokens) > MAX_OPERATORS:
            yield f"a statement has at most {MAX_OPERATORS} operators"
        padded, depth = ("", "", *self.tokens, "", ""), 0
        for index, word in enumerate(self.tokens):
            earlier, before, _, _, later = padded[index : index + 5]
            depth = max(0, depth + (word in _OPENING) - (word in _CLOSING))
            if depth > MAX_NESTING:
                yield f"brackets nest at most {MAX_NESTING} deep"
            if index >= MAX_TOKENS:
                yield "the statement is too large; split it"
            if len(word) > MAX_TOKEN_LENGTH:
                yield f"a string or a name has at most {MAX_TOKEN_LENGTH:,} characters"
            if word == "{" and before not in ("when", "unless"):
                yield "`{` must follow `when` or `unless`; a condition cannot hold a record"
            if word == "has" and later == ".":
                yield "`has` takes one name"
            if word == "is" and not (before.isidentifier() and earlier in _BEFORE_OPERAND):
                yield "`is` must follow a bare `principal` or `resource`"


def split(text: str) -> Iterator[Statement]:
    """What follows the last `;` is a statement too, for Cedar to refuse."""
    tokens: list[str] = []
    start, line = 0, 1
    for match in _TOKEN.finditer(text):
        if match[0].startswith("//"):
            continue
        if not tokens:
            line += text.count("\n", start, match.start())
            start = match.start()
        tokens.append(match[0])
        if match[0] == ";":
            yield Statement(line, text[start : match.end()], tuple(tokens))
            tokens = []
    if tokens:
        yield Statement(line, text[start:], tuple(tokens))


def narrowed_text(*versions: str) -> str:
    """Allows only what all of them allow: it has every forbid, and the permits that they share."""
    each = [{found.tokens: found for found in split(text)} for text in versions]
    merged = {tokens: found for version in each for tokens, found in version.items()}
    return "\n".join(
        found.text
        for tokens, found in merged.items()
        if not found.is_permit or all(tokens in version for version in each)
    )
