"""CEL over `aauth` and `request`.

Tenants write these, and a gateway cannot interrupt one. So what would let a short text take
unbounded time or memory is refused: loops within loops, `map`, and patterns that callers choose.
"""

import re
from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING

from gatepass.errors import InvalidValueError

if TYPE_CHECKING:
    from cel_expr_python import cel  # type: ignore[import-untyped]

MAX_LENGTH = 2048
MAX_PATTERNS = 4

_LOOPS = ("all", "exists", "exists_one", "filter")
_PLAIN_FIELDS = ("method", "host", "path", "query", "scheme", "route", "peer")
_TOKEN = re.compile(
    r"""//[^\n]*
    | [bB]?[rR] (?: '{3}.*?'{3} | "{3}.*?"{3} | '[^']*' | "[^"]*" )
    | [bB]? (?: '{3}(?:\\.|[^\\])*?'{3} | "{3}(?:\\.|[^\\])*?"{3}
              | '(?:\\.|[^\\'])*' | "(?:\\.|[^\\"])*" )
    | `[^`]*` | \w+ | \S""",
    re.VERBOSE | re.DOTALL,
)
_LARGE_PATTERN = re.compile(r"\\[pP]|\{[0-9]*,?[0-9]{3}")
_ESCAPED_CHARACTER = re.compile(r"(?<!\\)(?:\\\\)*\\[xXuU0-3]")


class Condition:
    def __init__(self, text: str) -> None:
        tokens = [each for each in _TOKEN.findall(text) if not each.startswith("//")]
        _check_cost(tokens)
        try:
            self._expression = _environment().compile(text)
        except (RuntimeError, TypeError) as error:
            first_line = str(error).partition("\n")[0].rpartition("<input>:")[2]
            raise InvalidValueError(f"is not valid CEL: {first_line[:200]}") from None
        if self._expression.return_type().name() not in ("BOOL", "DYN"):
            raise InvalidValueError("must yield true or false")
        uses = [tokens[at + 1 : at + 3] for at, each in enumerate(tokens) if each == "request"]
        self.reads_request = bool(uses)
        self.may_read_headers = any(use[:1] != ["."] or use[1] not in _PLAIN_FIELDS for use in uses)

    def evaluate(self, values: Mapping[str, object]) -> bool | None:
        """None if it yields anything else, as when it reads a field that is absent."""
        try:
            result = self._expression.eval(data=values).value()
        except (RuntimeError, ValueError, TypeError):
            return None
        return result if isinstance(result, bool) else None


@cache
def _environment() -> "cel.Env":
    from cel_expr_python import cel  # 12 MB, which most processes never need

    fields = cel.Type.Map(cel.Type.STRING, cel.Type.DYN)
    return cel.NewEnv(variables={"aauth": fields, "request": fields})


def _check_cost(tokens: list[str]) -> None:
    open_calls: list[str] = []
    patterns = 0
    for index, token in enumerate(tokens):
        if token == ")":  # noqa: S105
            del open_calls[-1:]
        if token != "(":  # noqa: S105
            continue
        name = tokens[index - 1].strip("`") if index else ""
        if name == "map":
            raise InvalidValueError("cannot use `map`; use `exists` or `all`")
        if name in (*_LOOPS, "matches") and any(call in _LOOPS for call in open_calls):
            raise InvalidValueError(f"cannot use `{name}` within a loop")
        if name == "matches":
            patterns += 1
            _check_pattern(tokens[index + 1 : index + 3])
        open_calls.append(name)
    if patterns > MAX_PATTERNS:
        raise InvalidValueError(f"can use `matches` at most {MAX_PATTERNS} times")


def _check_pattern(argument: list[str]) -> None:
    if argument[1:] != [")"] or not argument[0].endswith(("'", '"')):
        raise InvalidValueError("must write `TEXT.matches('PATTERN')`, with a literal pattern")
    if _LARGE_PATTERN.search(argument[0]) or _ESCAPED_CHARACTER.search(argument[0]):
        raise InvalidValueError(
            "a pattern cannot have Unicode classes, numeric escapes, or a count above 99"
        )
