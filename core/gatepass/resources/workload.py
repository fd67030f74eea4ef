"""How a Gateway's pods and Service are set up in a cluster, in Kubernetes' own terms."""

import ipaddress
import json
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, PlainValidator, StrictStr, WithJsonSchema

from gatepass.errors import InvalidValueError
from gatepass.resources.base import Annotations, MetadataKey, Model
from gatepass.resources.documents import Numeral
from gatepass.resources.fields import LABEL

_MAX_OBJECT_SIZE = 1 << 16
_QUANTITY = re.compile(
    r"\+?([0-9]{1,19}(\.[0-9]{0,19})?|\.[0-9]{1,19})([KMGTPE]i|[numkMGTPE]|[eE][-+]?[0-9]{1,2})?"
)
_HOST_NAME = re.compile(rf"(\*\.)?{LABEL}(\.{LABEL})*")


def _parse_quantity(value: object) -> str:
    match value:
        case Numeral(text) if re.match(r"\+?0[0-9]", text):
            raise InvalidValueError("must have no leading zero")
        case Numeral(text) | str(text) if _QUANTITY.fullmatch(text):
            return text
        case int() | float() if _QUANTITY.fullmatch(str(value)):
            return str(value)
    raise InvalidValueError("must be a quantity such as 100m, 0.5 or 128Mi")


def _as_json(fields: Mapping[str, Any]) -> Mapping[str, Any]:
    try:
        text = json.dumps(dict(fields), allow_nan=False)
    except (TypeError, ValueError):
        raise InvalidValueError("its numbers must be whole, in plain digits") from None
    if len(text) > _MAX_OBJECT_SIZE:
        raise InvalidValueError(f"must be at most {_MAX_OBJECT_SIZE >> 10} KiB as JSON")
    return dict(json.loads(text))


def _parse_host(text: str) -> str:
    if _HOST_NAME.fullmatch(text.lower()) and text.isascii():
        return text.lower()
    try:
        if (address := ipaddress.IPv6Address(text)).scope_id is None:
            return str(address)
    except ValueError:
        pass
    raise InvalidValueError(f"{text!r} is neither a DNS name nor an IP address")


Quantity = Annotated[str, PlainValidator(_parse_quantity), WithJsonSchema({"x-form": "quantity"})]
KubernetesObject = Annotated[
    Mapping[StrictStr, Any],
    AfterValidator(_as_json),
    WithJsonSchema({"type": "object", "x-form": "Kubernetes object"}),
]
"""Passed on unread: Kubernetes judges it when the operator writes the Deployment."""


class Resources(Model):
    requests: Mapping[MetadataKey, Quantity] = Field(
        default_factory=dict, max_length=32, description="What each pod is sure to get."
    )
    limits: Mapping[MetadataKey, Quantity] = Field(
        default_factory=dict, max_length=32, description="What each pod may use at most."
    )


class Exposure(Model):
    type: Literal["ClusterIP", "NodePort", "LoadBalancer"] = Field(
        default="ClusterIP", description="How the Service is exposed."
    )
    annotations: Annotations = Field(
        default_factory=dict,
        max_length=64,
        description="Annotations of the Service, such as a load balancer's settings.",
    )


class Service(Exposure):
    hosts: tuple[Annotated[StrictStr, Field(max_length=253), AfterValidator(_parse_host)], ...] = (
        Field(
            default=(),
            max_length=64,
            description="Further DNS names or IP addresses for the gateway's certificate.",
        )
    )
