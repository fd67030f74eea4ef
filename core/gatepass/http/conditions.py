"""CEL over `aauth` and `request`.

Tenants write these, and a gateway cannot interrupt one. The library bounds iterations, but not
what each costs. So whatever lets a short text multiply its input's size is refused or rationed.
"""

import re
from collections.abc import Iterator, Mapping
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

from gatepass.errors import InvalidValueError

if TYPE_CHECKING:
    from cel_expr_python import cel  # type: ignore[import-untyped]

MAX_LENGTH = 2048
MAX_PATTERNS = 4
MAX_PATTERN_LENGTH = 128
MAX_ADDITIONS = 8
MAX_LOOP_TOKENS = 32

_LOOPS = ("all", "exists", "exists_one", "filter")
_COLLECTIONS = ("scope", "jwt_claims", "headers")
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
        self.reads_request = "request" in tokens
        self.may_read_headers = _may_read_collection(tokens, "request")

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


class _Call(NamedTuple):
    before: list[str]
    """All up to the dot before its name."""
    name: str
    arguments: list[str]


def _check_cost(tokens: list[str]) -> None:
    if tokens.count("+") > MAX_ADDITIONS:
        raise InvalidValueError(f"can use `+` at most {MAX_ADDITIONS} times")
    calls = list(_calls(tokens))
    if sum(call.name == "matches" for call in calls) > MAX_PATTERNS:
        raise InvalidValueError(f"can use `matches` at most {MAX_PATTERNS} times")
    for call in calls:
        if call.name == "map":
            raise InvalidValueError("cannot use `map`; use `exists` or `all`")
        if call.name == "matches":
            _check_pattern(call.arguments)
        if call.name in _LOOPS:
            _check_loop(call)


def _calls(tokens: list[str]) -> Iterator[_Call]:
    opened = []
    for index, each in enumerate(tokens):
        if each == "(":
            opened.append(index)
        elif each == ")" and opened and (start := opened.pop()):
            name = tokens[start - 1].strip("`")
            yield _Call(tokens[: max(start - 2, 0)], name, tokens[start + 1 : index])


def _check_loop(loop: _Call) -> None:
    body = loop.arguments
    used = {call.name for call in _calls(body)} | ({"+"} & set(body))
    if costly := used & {*_LOOPS, "matches", "+"}:
        raise InvalidValueError(f"cannot use `{min(costly)}` within a loop")
    if len(body) > MAX_LOOP_TOKENS:
        raise InvalidValueError(f"a loop can have at most {MAX_LOOP_TOKENS} names and signs")
    reads_more = _may_read_collection(body, "aauth") or _may_read_collection(body, "request")
    if reads_more and not _ends_with_written_list(loop.before):
        raise InvalidValueError("only a loop over a written list of strings can read a list or map")


def _may_read_collection(tokens: list[str], variable: str) -> bool:
    uses = (
        [*tokens[at + 1 : at + 3], "", ""] for at, each in enumerate(tokens) if each == variable
    )
    return any(use[0] != "." or use[1].strip("`") in _COLLECTIONS for use in uses)


def _ends_with_written_list(tokens: list[str]) -> bool:
    """After a name or a value, the same brackets would be an index."""
    shape = "".join("s" if each.endswith(("'", '"')) else each[-1:].upper() for each in tokens)
    return bool(re.search(r"(?:^|[(&|!?:,=])\[[s,]*\]$", shape))


def _check_pattern(argument: list[str]) -> None:
    if len(argument) != 1 or not argument[0].endswith(("'", '"')):
        raise InvalidValueError("must write `TEXT.matches('PATTERN')`, with a literal pattern")
    if len(argument[0]) > MAX_PATTERN_LENGTH:
        raise InvalidValueError(f"a pattern can have {MAX_PATTERN_LENGTH} characters at most")
    if _LARGE_PATTERN.search(argument[0]) or _ESCAPED_CHARACTER.search(argument[0]):
        raise InvalidValueError(
            "a pattern cannot have Unicode classes, numeric escapes, or a count above 99"
        )
