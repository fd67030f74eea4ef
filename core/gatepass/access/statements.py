"""Cuts Cedar text into statements, and bounds each before Cedar sees it.

Cedar's parser recurses without a limit, so deep nesting would end the process. And it copies the
left side of `is` and of `has a.b`, so a short text could stand for a vast one.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from gatepass.errors import InvalidValueError

MAX_NESTING = 16
MAX_OPERATORS = 200
MAX_TOKENS = 4096

_TOKEN = re.compile(r'//[^\r\n]*|"(?:\\.|[^"\\])*"|\w+|&&|\|\||::|\S', re.DOTALL)
_OPENING, _CLOSING = frozenset("([{"), frozenset(")]}")
_OPERATORS = frozenset({"&&", "||", "if", "when", "unless", *"+-*.[!"})
_BETWEEN_OPERANDS = frozenset({"&&", "||", ",", "if", "then", "else"})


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
        if sum(token in _OPERATORS for token in self.tokens) > MAX_OPERATORS:
            raise PolicyTextError(self.line, f"a statement has at most {MAX_OPERATORS} operators")
        # For each open bracket: the size of what is finished, and of the operand being read.
        finished, operand = [0], [0]
        for index, token in enumerate(self.tokens):
            operand[-1] = operand[-1] * self._copies(index) + 1
            if token in _OPENING:
                finished.append(0)
                operand.append(0)
            elif token in _CLOSING and len(operand) > 1:
                inner = finished.pop() + operand.pop()
                operand[-1] += inner
            elif token in _BETWEEN_OPERANDS:
                finished[-1], operand[-1] = finished[-1] + operand[-1], 0
            if len(operand) > MAX_NESTING + 1:
                raise PolicyTextError(self.line, f"brackets nest at most {MAX_NESTING} deep")
            if finished[-1] + operand[-1] > MAX_TOKENS:
                raise PolicyTextError(self.line, "the statement is too large; split it")

    def _copies(self, index: int) -> int:
        """How many times the token at `index` makes Cedar write what stands before it."""
        if self.tokens[index] == "is":
            return 2
        count = 1
        while self.tokens[index] == "has" and self.tokens[index + 2 * count :][:1] == (".",):
            count += 1
        return count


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
