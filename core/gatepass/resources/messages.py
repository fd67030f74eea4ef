"""Pydantic's errors in plain words. Nothing here quotes a value: it may be a secret."""

from collections.abc import Iterator, Mapping
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from gatepass.resources.base import Fault, FaultsError, FieldPath, Model
from gatepass.resources.documents import Numeral
from gatepass.resources.problems import closest, quoted

_EXPECTED = {
    "bool_type": "true or false",
    "dict_type": "a mapping",
    "int_type": "a whole number in plain digits",
    "model_type": "a mapping",
    "string_type": "text",
    "tuple_type": "a list",
}
_TEMPLATES = {
    "enum": "must be {expected}",
    "greater_than_equal": "must be at least {ge}",
    "less_than_equal": "must be at most {le}",
    "literal_error": "must be {expected}",
    "missing": "is required",
    "string_too_long": "must have at most {max_length} characters",
    "string_unicode": "is not valid Unicode",
    "too_long": "must have at most {max_length} entries",
    "too_short": "must not be empty",
    "value_error": "{error}",
}
_PLACEHOLDER_FOR_KEY = "[key]"


def explain(error: ValidationError, model: type[Model]) -> Iterator[Fault]:
    details = error.errors(include_url=False)
    meant = {d["loc"]: _meant(d["loc"], model) for d in details if d["type"] == "extra_forbidden"}
    misspelt = {(*field[:-1], name) for field, name in meant.items()}
    for detail in details:
        field = tuple(step for step in detail["loc"] if step != _PLACEHOLDER_FOR_KEY)
        cause = detail.get("ctx", {}).get("error")
        if isinstance(cause, FaultsError):
            yield from (Fault((*field, *fault.field), fault.message) for fault in cause.faults)
        elif detail["type"] == "extra_forbidden":
            name = meant[detail["loc"]]
            advice = f"; did you mean `{name}`?" if name else ""
            yield Fault(field, f"unknown field {quoted(str(detail['loc'][-1]))}{advice}")
        elif not _follows_from_another(detail, misspelt):
            yield Fault(field, _message(detail))


def _follows_from_another(detail: ErrorDetails, misspelt: set[tuple[Any, ...]]) -> bool:
    if detail["type"] == "missing":
        return detail["loc"] in misspelt
    # Pydantic counts only the valid entries of a list.
    return detail["type"] == "too_short" and bool(detail["input"])


def _message(detail: ErrorDetails) -> str:
    kind = detail["type"]
    if kind in _EXPECTED:
        return _wrong_type(kind, detail["input"])
    template = _TEMPLATES.get(kind)
    return template.format_map(detail.get("ctx", {})) if template else detail["msg"]


def _wrong_type(kind: str, value: object) -> str:
    found, advice = _describe(value)
    if kind == "string_type" and advice:
        return f"must be text, but YAML reads this as {found}; {advice}"
    if kind == "int_type" and isinstance(value, Numeral | float):
        return f"must be {_EXPECTED[kind]}, with no leading zero or decimal point"
    return f"must be {_EXPECTED[kind]}, not {found}"


def _describe(value: object) -> tuple[str, str]:
    """What a value is, and what to do if it was meant as text."""
    match value:
        case None:
            return "empty", ""
        case bool():
            return "true or false", "put it in quotes"
        case int() | float() | Numeral():
            return "a number", "add its unit if it is a duration, or else put it in quotes"
        case Mapping():
            return "a mapping", "write host:port with no space, or put the text in quotes"
        case list() | tuple():
            return "a list", "give one value, in quotes if it starts with a bracket"
    return "text", ""


def _meant(field: FieldPath, model: type[Model]) -> str | None:
    for step in field[:-1]:
        inner = (info for info in model.model_fields.values() if info.alias == step)
        if info := next(inner, None):
            model = model_within(info.annotation) or model
    return closest(str(field[-1]), sorted(model.written_names() | model.ignored))


def model_within(annotation: Any) -> type[Model] | None:
    """The model in a field's type, also when that is optional or a list."""
    if isinstance(annotation, type) and issubclass(annotation, Model):
        return annotation
    return next(filter(None, map(model_within, get_args(annotation))), None)
