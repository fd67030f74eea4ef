"""What is wrong with a resource, and where."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches

from gatepass.errors import GatepassError
from gatepass.resources.base import FieldPath, Ref

_MAX_QUOTED = 80


@dataclass(frozen=True)
class Problem:
    file: str
    """Empty for an object that came from no file."""
    line: int | None
    field: str
    """Such as `spec.destinations[1]`, or empty."""
    message: str
    ref: Ref | None = None

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}" if self.file and self.line else self.file
        parts = (place, str(self.ref or ""), self.field, self.message)
        return printable(": ".join(part for part in parts if part))


class InvalidResourcesError(GatepassError):
    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = list(problems)
        super().__init__("\n".join(map(str, self.problems)))


def format_field(field: FieldPath) -> str:
    steps = (f"[{step}]" if isinstance(step, int) else f".{shortened(step)}" for step in field)
    return "".join(steps).removeprefix(".")


def printable(text: str) -> str:
    """Escape what could start another line of output, or drive a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def shortened(text: str) -> str:
    return printable(text if len(text) <= _MAX_QUOTED else f"{text[:_MAX_QUOTED]}...")


def quoted(text: str) -> str:
    return f"`{shortened(text)}`"


def closest(word: str, choices: Iterable[str], *, cutoff: float = 0.7) -> str | None:
    """The choice that `word` is likeliest a misspelling of."""
    by_lower_case = {choice[:_MAX_QUOTED].lower(): choice for choice in choices}
    matches = get_close_matches(word[:_MAX_QUOTED].lower(), by_lower_case, n=1, cutoff=cutoff)
    return by_lower_case[matches[0]] if matches else None
