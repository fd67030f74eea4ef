"""A rule's `message`: the part of Go's templates that puts a field into text."""

import re
from collections.abc import Mapping

from gatepass.errors import InvalidValueError

FIELDS = ("Operation", "Subtype", "Verb", "Schema", "Object", "StatementPreview")

_ACTION = re.compile(r"\{\{(-\s)?\s*(?:\.(\w+)|/\*.*?\*/)\s*?(\s-)?\}\}", re.DOTALL)


class Template:
    def __init__(self, text: str) -> None:
        self._parts: list[tuple[str, str]] = []
        """Each run of text, and the field after it."""
        while (start := text.find("{{")) >= 0:
            action = _ACTION.match(text, start)
            if action is None or action[2] not in (None, *FIELDS):
                known = ", ".join(f"{{{{.{name}}}}}" for name in FIELDS)
                raise InvalidValueError(f"`{{{{` may only start one of {known}")
            trims_before, field, trims_after = action.groups("")
            before, after = text[:start], text[action.end() :]
            self._parts.append((before.rstrip() if trims_before else before, field))
            text = after.lstrip() if trims_after else after
        self._parts.append((text, ""))

    def fill(self, fields: Mapping[str, str]) -> str:
        """A field that is not given is empty."""
        return "".join(text + fields.get(field, "") for text, field in self._parts)


def check_template(text: str) -> str:
    Template(text)
    return text
