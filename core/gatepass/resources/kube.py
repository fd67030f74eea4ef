"""`spec.kubernetes` of a Backend: whom the API server sees."""

from typing import Annotated

from pydantic import AfterValidator, Field, StrictStr

from gatepass.errors import InvalidValueError
from gatepass.resources.base import Model
from gatepass.resources.fields import matching

RESERVED_PREFIX = "system:"
"""Kubernetes gives its own meaning to users and groups that begin so."""


def _check_prefix(prefix: str) -> str:
    if prefix.startswith(RESERVED_PREFIX):
        raise InvalidValueError(f"must not begin with `{RESERVED_PREFIX}`, which Kubernetes keeps")
    return prefix


_Prefix = Annotated[
    StrictStr,
    Field(max_length=128),
    matching("[!-~]*", "printable ASCII with no spaces"),
    AfterValidator(_check_prefix),
]


class KubernetesTerms(Model):
    user_prefix: _Prefix = Field(
        default="",
        description="Goes before the caller's identity, in the user that is impersonated.",
    )
    group_prefix: _Prefix = Field(default="", description="Goes before each of a person's groups.")
