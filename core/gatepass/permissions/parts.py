"""What the parts of a gateway's files have in common."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, PlainSerializer, PlainValidator

from gatepass.destinations import Destination, parse_pattern

Pattern = Annotated[
    Destination, PlainValidator(lambda value: parse_pattern(str(value))), PlainSerializer(str)
]


class Part(BaseModel):
    # A field that this release does not know might be a restriction, so it is never ignored.
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        hide_input_in_errors=True,
        ser_json_bytes="base64",
        val_json_bytes="base64",
    )


def omitted_if_empty(default: object) -> Any:
    """During an upgrade, an earlier release goes on reading all that does not use the field."""
    return Field(default, exclude_if=lambda value: not value)
