"""How a Backend or DBService names the connectors that reach it."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, StrictStr, model_validator

from gatepass.choices import SERVICE_PREFIX
from gatepass.resources.base import Fault, FaultsError, Model
from gatepass.resources.fields import Name, matching

_MAX_WRITTEN = 253

OfferName = Annotated[
    StrictStr,
    Field(max_length=63),
    matching(r"[A-Za-z0-9][A-Za-z0-9_.-]*", "a name: use letters, digits, `-`, `_` and `.`"),
]


class ConnectorRef(Model):
    service: Name = Field(
        description="A service of the same namespace: `NAME`, or `sv::NAME[::INSTANCE]`."
    )
    instance: Name | None = Field(
        default=None,
        description="The one instance that serves it. Without it, callers may choose.",
    )
    backend: OfferName | None = Field(
        default=None,
        description="The one backend of the connector's that serves it. Without it, the first "
        "that matches does, or the caller's choice.",
    )

    def service_in(self, namespace: str) -> str:
        """As connectors register it."""
        return f"{namespace}/{self.service}"

    @model_validator(mode="before")
    @classmethod
    def _split_address(cls, data: Any) -> Any:
        written = data.get("service") if isinstance(data, Mapping) else None
        if not isinstance(written, str) or len(written) > _MAX_WRITTEN:
            return data
        if not written.startswith(SERVICE_PREFIX):
            return data
        service, has_instance, instance = written.removeprefix(SERVICE_PREFIX).partition("::")
        if not has_instance:
            return {**data, "service": service}
        if data.get("instance") not in (None, instance):
            raise FaultsError([Fault(("instance",), "contradicts the instance in `service`")])
        return {**data, "service": service, "instance": instance}
