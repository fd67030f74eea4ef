"""Kubernetes' own Secret. Its values appear in no repr, dump or error."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, Field, StrictBool, StrictStr

from gatepass.errors import InvalidValueError
from gatepass.resources.base import Resource
from gatepass.resources.fields import parse_base64, write_base64, written_as

_MAX_SIZE = 1 << 20
_MAX_ENTRIES = 4096


def _check_entry_name(name: str) -> str:
    # Not quoted: a slip in YAML can turn part of a value into a name.
    if not re.fullmatch(r"[-._a-zA-Z0-9]+", name):
        raise InvalidValueError("the name of an entry has only letters, digits, `-`, `_` and `.`")
    return name


EntryName = Annotated[StrictStr, Field(max_length=253), AfterValidator(_check_entry_name)]
_Encoded = Annotated[
    bytes, written_as("base64", parse_base64, write_base64, native=bytes, max_length=2 * _MAX_SIZE)
]


class Secret(Resource):
    """A Kubernetes Secret, which holds the private key that a `secretRef` names."""

    api_version = "v1"
    kind = "Secret"

    data: Mapping[EntryName, _Encoded] = Field(
        default_factory=dict,
        max_length=_MAX_ENTRIES,
        repr=False,
        exclude=True,
        description="Entries in base64.",
    )
    string_data: Mapping[EntryName, Annotated[StrictStr, Field(max_length=_MAX_SIZE)]] = Field(
        default_factory=dict,
        max_length=_MAX_ENTRIES,
        repr=False,
        exclude=True,
        description="Entries as text. They win over those of the same name in `data`.",
    )
    type: StrictStr = Field(default="Opaque", max_length=317, description="Any type will do.")
    immutable: StrictBool = Field(default=False, description="Matters only to Kubernetes.")

    @property
    def values(self) -> Mapping[str, bytes]:
        return {**self.data, **{name: text.encode() for name, text in self.string_data.items()}}

    def document(self) -> dict[str, Any]:
        """The normal form without the values, or the annotations that may hold a copy of them."""
        document = super().document()
        document["metadata"].pop("annotations", None)
        return document
