"""What all kinds have in common: strictness, metadata, and a way to refer to one."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from functools import cache
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    StrictInt,
    StrictStr,
    field_validator,
    model_validator,
)
from pydantic.alias_generators import to_camel

from gatepass.errors import InvalidValueError
from gatepass.resources.fields import Name, NamespaceName, Time
from gatepass.times import BEGINNING, FOREVER

GROUP = "gatepass.dev"
API_VERSION = f"{GROUP}/v1alpha1"
DEFAULT_NAMESPACE = "default"

FieldPath = tuple[str | int, ...]
"""The way to a field, in YAML's spelling: `("spec", "destinations", 1)`."""


class Ref(NamedTuple):
    kind: str
    namespace: str
    """Empty for a cluster-scoped kind."""
    name: str

    def __str__(self) -> str:
        scope = f"{self.namespace}/" if self.namespace else ""
        return f"{self.kind} {scope}{self.name}"


class Fault(NamedTuple):
    field: FieldPath
    message: str


class Rule(NamedTuple):
    """A fault that Kubernetes can find by itself, before it asks the webhook."""

    fault: Fault
    holds: str
    """In CEL. It must be true of all that the model accepts, however that is written."""


class Column(NamedTuple):
    """A column of `kubectl get`."""

    name: str
    path: str
    type: str = "string"
    wide: bool = False


class FaultsError(InvalidValueError):
    """Carries a model's faults through pydantic, each with the field that it concerns."""

    def __init__(self, faults: list[Fault]) -> None:
        super().__init__("; ".join(fault.message for fault in faults))
        self.faults = faults


class Model(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        alias_generator=to_camel,
        validate_by_name=True,
        hide_input_in_errors=True,
    )

    ignored: ClassVar[frozenset[str]] = frozenset()
    """Fields that are accepted and dropped."""
    crd_rules: ClassVar[tuple[Rule, ...]] = ()
    """Those of its `faults` that its CRD checks too."""

    @classmethod
    @cache
    def written_names(cls) -> frozenset[str]:
        return frozenset(to_camel(name) for name in cls.model_fields)

    def faults(self) -> Iterator[Fault]:
        """What is wrong between fields that are each valid alone."""
        return iter(())

    @model_validator(mode="before")
    @classmethod
    def _drop_ignored_and_null(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        known = cls.written_names()
        return {
            name: value
            for name, value in data.items()
            if name not in cls.ignored and not (value is None and name in known)
        }

    @model_validator(mode="after")
    def _refuse_faults(self) -> Self:
        if faults := list(self.faults()):
            raise FaultsError(faults)
        return self


# Times in this one form sort as text. The webhook compares all others.
_PLAIN_TIME = "'^[0-9-]{10}T[0-9:]{8}Z$'"
INTERVAL = Rule(
    Fault(("notAfter",), "must be later than notBefore"),
    "!has(self.notBefore) || !has(self.notAfter) || self.notBefore < self.notAfter"
    f" || !self.notBefore.matches({_PLAIN_TIME}) || !self.notAfter.matches({_PLAIN_TIME})",
)


def interval_faults(not_before: datetime | None, not_after: datetime | None) -> Iterator[Fault]:
    if (not_before or BEGINNING) < (not_after or FOREVER):
        return
    if not_after is None:
        yield Fault(("notBefore",), "must be before the year 9999")
    elif not_before is None:
        yield Fault(("notAfter",), "must be later than 1970")
    else:
        yield INTERVAL.fault


MetadataKey = Annotated[StrictStr, Field(max_length=317)]
Labels = Mapping[MetadataKey, Annotated[StrictStr, Field(max_length=63)]]
Annotations = Mapping[MetadataKey, Annotated[StrictStr, Field(max_length=1 << 18)]]


class Metadata(Model):
    ignored = frozenset(
        {
            "deletionGracePeriodSeconds",
            "deletionTimestamp",
            "finalizers",
            "generateName",
            "managedFields",
            "ownerReferences",
            "resourceVersion",
            "selfLink",
        }
    )

    name: Name = Field(description="Unique among resources of its kind in its namespace.")
    namespace: NamespaceName = Field(
        default=DEFAULT_NAMESPACE, description="Ignored for a cluster-scoped kind."
    )
    uid: StrictStr = Field(
        default="",
        max_length=128,
        description="Set by Kubernetes. It tells a resource from an earlier one of the same name.",
    )
    generation: StrictInt = Field(
        default=0, ge=0, le=2**63 - 1, description="Set by Kubernetes. It counts changes of `spec`."
    )
    creation_timestamp: Time | None = Field(default=None, description="Set by Kubernetes.")
    labels: Labels = Field(default_factory=dict, max_length=1024, description="Kubernetes labels.")
    # No repr: `kubectl apply` keeps a copy of a Secret's values in an annotation.
    annotations: Annotations = Field(
        default_factory=dict, max_length=1024, repr=False, description="Kubernetes annotations."
    )

    @field_validator("namespace", mode="before")
    @classmethod
    def _empty_is_absent(cls, namespace: object) -> object:
        return DEFAULT_NAMESPACE if namespace == "" else namespace


class Resource(Model):
    ignored = frozenset({"apiVersion", "kind", "status"})

    api_version: ClassVar[str] = API_VERSION
    kind: ClassVar[str]
    plural: ClassVar[str]
    short_name: ClassVar[str]
    columns: ClassVar[tuple[Column, ...]] = ()
    namespaced: ClassVar[bool] = True

    metadata: Metadata = Field(description="The name and namespace, as in Kubernetes.")

    @property
    def ref(self) -> Ref:
        return Ref(self.kind, self.metadata.namespace, self.metadata.name)

    def document(self) -> dict[str, Any]:
        """The normal form, ready for JSON."""
        fields = self.model_dump(mode="json", by_alias=True, exclude_none=True)
        fields["metadata"] = {name: value for name, value in fields["metadata"].items() if value}
        return {"apiVersion": self.api_version, "kind": self.kind, **fields}

    def written_field(self, field: FieldPath, document: Mapping[str, Any]) -> FieldPath:
        """Where `field` of this model stands in the `document` that it was read from."""
        return field

    @field_validator("metadata")
    @classmethod
    def _scope(cls, metadata: Metadata) -> Metadata:
        # Kustomize puts a namespace on every custom resource, and Kubernetes drops it likewise.
        return metadata if cls.namespaced else metadata.model_copy(update={"namespace": ""})
