"""CustomResourceDefinitions, derived from the models.

A schema refuses nothing that its model accepts. So it has types, bounds and the models' CEL rules,
and leaves the syntax of each value to the webhook, which can say what is wrong with it.
"""

import inspect
import re
from datetime import timedelta

from gatepass.resources.base import API_VERSION, GROUP, Column, Model, Resource, Rule
from gatepass.resources.fields import format_duration
from gatepass.resources.gateway import Gateway
from gatepass.resources.kinds import CUSTOM_KINDS
from gatepass.resources.messages import model_within
from gatepass_operator.kubernetes.api import Kind, Object

CRD = Kind("apiextensions.k8s.io/v1", "CustomResourceDefinition", "customresourcedefinitions")

_KEPT = ("type", "enum", "minimum", "maximum", "maxLength", "minItems", "maxItems", "maxProperties")
_FREE_FORM = {"x-kubernetes-preserve-unknown-fields": True}
_READY = '.status.conditions[?(@.type=="Ready")]'


def definitions() -> list[Object]:
    return [definition(model) for model in CUSTOM_KINDS]


def definition(model: type[Resource]) -> Object:
    schema = {"description": " ".join((inspect.getdoc(model) or "").split()), **_mapping(model)}
    schema["properties"] = {
        "apiVersion": {"type": "string"},
        "kind": {"type": "string"},
        "metadata": {"type": "object", "properties": {"name": {"type": "string"}}},
        **schema["properties"],
        "status": _status(model),
    }
    columns = (
        Column("Ready", f"{_READY}.status"),
        Column("Reason", f"{_READY}.reason"),
        *model.columns,
        Column("Age", ".metadata.creationTimestamp", "date"),
        Column("Message", f"{_READY}.message", wide=True),
    )
    version = {
        "name": API_VERSION.rpartition("/")[2],
        "served": True,
        "storage": True,
        "subresources": {"status": {}},
        "additionalPrinterColumns": [_column(column) for column in columns],
        "schema": {"openAPIV3Schema": schema},
    }
    return {
        "apiVersion": CRD.api_version,
        "kind": CRD.name,
        "metadata": {"name": f"{model.plural}.{GROUP}"},
        "spec": {
            "group": GROUP,
            "scope": "Namespaced" if model.namespaced else "Cluster",
            "names": {
                "kind": model.kind,
                "listKind": f"{model.kind}List",
                "plural": model.plural,
                "singular": model.kind.lower(),
                "shortNames": [model.short_name],
                "categories": ["gatepass"],
            },
            "versions": [version],
        },
    }


def _mapping(model: type[Model], *, in_list: bool = False) -> Object:
    written = model.model_json_schema()["properties"]
    fields = {str(field.alias): field for field in model.model_fields.values()}
    if issubclass(model, Resource):
        del fields["metadata"]
    schema: Object = {"type": "object", "properties": {}}
    for name, field in fields.items():
        value = _value(written[name], model_within(field.annotation), in_list=in_list)
        default = field.default
        if isinstance(default, timedelta):
            default = format_duration(default)
        # GitOps tools compare a list whole, so a default inside one would look like drift.
        if isinstance(default, int | str) and not in_list:
            value["default"] = default
        elif issubclass(model, Resource) and not field.is_required():
            value["default"] = {}  # or an omitted `spec` would get none of its own defaults
        elif not field.is_required():
            value = _nullable(value)
        schema["properties"][name] = {"description": field.description, **value}
    if required := [name for name, field in fields.items() if field.is_required()]:
        schema["required"] = required
    if model.crd_rules:
        schema["x-kubernetes-validations"] = [_validation(rule) for rule in model.crd_rules]
    return schema


def _value(written: Object, model: type[Model] | None, *, in_list: bool) -> Object:
    """`model` is what a reference in `written` stands for."""
    kept = {name: written[name] for name in _KEPT if name in written}
    match written:
        case {"anyOf": [present, {"type": "null"}]}:
            return _value(present, model, in_list=in_list) | kept
        case {"$ref": _} if model is not None:
            return _mapping(model, in_list=in_list)
        case {"x-form": "quantity" | "Kubernetes object"}:
            # Not int-or-string, which would refuse `cpu: 0.5`.
            return kept | _FREE_FORM
        case {"const": only}:
            return kept | {"enum": [only]}
        case {"items": item}:
            return kept | {"items": _value(item, model, in_list=True)}
        case {"additionalProperties": dict(entry)}:
            return kept | {"additionalProperties": _value(entry, model, in_list=in_list)}
        case {"type": "string" | "integer" | "number" | "boolean"}:
            return kept
        case {"enum": _}:  # of several types
            return kept | _FREE_FORM
    raise TypeError(f"no structural schema for {written}")


def _nullable(schema: Object) -> Object:
    """The models, and CEL, take a null for an absent field. Server-side apply does not drop it."""
    schema = {**schema, "nullable": True}
    if choices := schema.pop("enum", None):  # Kubernetes lets no null through an enum
        schema["pattern"] = f"^({'|'.join(map(re.escape, choices))})$"
    return schema


def _validation(rule: Rule) -> Object:
    validation = {"rule": rule.holds, "message": rule.fault.message}
    if rule.fault.field:
        validation["fieldPath"] = "".join(f".{step}" for step in rule.fault.field)
    return validation


def _column(column: Column) -> Object:
    shown = {"name": column.name, "type": column.type, "jsonPath": column.path}
    return {**shown, "priority": 1} if column.wide else shown


def _status(model: type[Resource]) -> Object:
    condition = {
        "type": _field("string", "`Ready`, `Reconciling` (wait) or `Stalled` (someone must act)."),
        "status": _field("string", "Whether it holds.", enum=["True", "False", "Unknown"]),
        "reason": _field("string", "Why, as a stable code."),
        "message": _field("string", "Why, in words."),
        "observedGeneration": _field("integer", "The generation that it is about.", format="int64"),
        "lastTransitionTime": _field("string", "When `status` last changed.", format="date-time"),
    }
    fields = {
        "observedGeneration": _field("integer", "The last generation judged.", format="int64"),
        "conditions": {
            "description": "Whether the resource is in force, and if not, why.",
            "type": "array",
            "items": {"type": "object", "properties": condition, "required": ["type", "status"]},
            "x-kubernetes-list-type": "map",
            "x-kubernetes-list-map-keys": ["type"],
        },
    }
    if model is Gateway:
        pod = {
            "name": _field("string", "The pod's name."),
            "ready": _field("boolean", "Whether it takes connections."),
            "revision": _field("string", "The bundle that it has loaded."),
        }
        fields["revision"] = _field("string", "The bundle that every pod should have loaded.")
        fields["addresses"] = _field(
            "array", "The cluster IPs that agents are given.", items={"type": "string"}
        )
        fields["pods"] = _field("array", "Its pods.", items={"type": "object", "properties": pod})
    # Flux and Helm take a resource with no status for a healthy one.
    unseen = {"observedGeneration": -1}
    return _field("object", "What the operator found.", default=unseen, properties=fields)


def _field(kind: str, description: str, **more: object) -> Object:
    return {"description": description, "type": kind, **more}
