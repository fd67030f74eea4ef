"""Models whose faults have stable codes, and are all reported together.

Pydantic compares fields only once each is valid alone, so one slip would hide the others.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from enum import StrEnum
from functools import cache
from typing import Any, ClassVar, Self

from pydantic import (
    ModelWrapValidatorHandler,
    TypeAdapter,
    ValidationError,
    WithJsonSchema,
    model_validator,
)

from gatepass.resources.base import Fault, FaultsError, Model
from gatepass.resources.messages import explain, model_within

Check = Callable[[], Iterable[Fault]]


def coded(code: str, message: str, *field: str | int) -> Fault:
    return Fault(field, f"{code}: {message}")


def one_of(choices: Iterable[StrEnum], *also: str) -> WithJsonSchema:
    """Puts the choices in the field's own schema, where the CRD and the reference look for them."""
    return WithJsonSchema({"type": "string", "enum": [*map(str, choices), *also]})


class CheckedModel(Model):
    invalid_codes: ClassVar[Mapping[str, str]] = {}
    """By field, the code for a value that is wrong in itself."""
    missing_codes: ClassVar[Mapping[str, str]] = {}

    def checks(self) -> Iterable[Check]:
        """Its comparisons between fields. Each is made if the fields that it reads are valid."""
        return ()

    def faults(self) -> Iterator[Fault]:
        return (fault for check in self.checks() for fault in check())

    @model_validator(mode="wrap")
    @classmethod
    def _report_together(cls, data: Any, validate: ModelWrapValidatorHandler[Self]) -> Self:
        try:
            return validate(data)
        except ValidationError as error:
            if not isinstance(data, Mapping) or error.errors()[0]["loc"] == ():
                raise
            faults = [cls._with_code(fault, data) for fault in explain(error, cls)]
        for check in cls._valid_part(data).checks():
            with suppress(AttributeError):
                faults.extend(check())
        raise FaultsError(faults)

    @classmethod
    def _with_code(cls, fault: Fault, data: Mapping[str, Any]) -> Fault:
        name = str(fault.field[0])
        code = cls.invalid_codes.get(name)
        if not data.get(name):
            code = cls.missing_codes.get(name, code)
        return coded(code, fault.message, *fault.field) if code else fault

    @classmethod
    def _valid_part(cls, data: object) -> "CheckedModel":
        """An instance that lacks the attribute of each invalid field."""
        part = cls.model_construct()
        for name, field in cls.model_fields.items():
            value = data.get(field.alias) if isinstance(data, Mapping) else None
            inner = model_within(field.annotation)
            if inner and issubclass(inner, CheckedModel) and isinstance(value, list):
                vars(part)[name] = tuple(map(inner._valid_part, value))
            elif value is not None:
                try:
                    vars(part)[name] = cls._reader(name).validate_python(value)
                except ValidationError:
                    vars(part).pop(name, None)
        return part

    @classmethod
    @cache
    def _reader(cls, name: str) -> TypeAdapter[Any]:
        return TypeAdapter(cls.model_fields[name].rebuild_annotation())
