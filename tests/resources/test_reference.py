"""The models are the single source of the schemas and of the reference page."""

import pytest

from gatepass.resources.kinds import KINDS
from hack import reference

BOUNDS = {
    "string": "maxLength",
    "array": "maxItems",
    "object": "maxProperties",
    "integer": "maximum",
}


def test_the_reference_page_is_current():
    assert reference.PAGE.read_text() == reference.page(), "run: python hack/reference.py"


def is_bounded(schema):
    parts = [*schema.get("anyOf", []), schema.get("items"), schema.get("additionalProperties")]
    bound = BOUNDS.get(schema.get("type"))
    is_opaque = schema.get("x-form") == "Kubernetes object"  # bounded by its size as JSON
    has_own_bound = bound is None or is_opaque or bool({bound, "const", "enum"} & set(schema))
    return has_own_bound and all(is_bounded(part) for part in parts if part)


@pytest.mark.parametrize("kind", KINDS)
def test_every_field_is_described_and_bounded(kind):
    schema = KINDS[kind].model_json_schema()
    for model in (schema, *schema["$defs"].values()):
        assert model["additionalProperties"] is False
        for name, field in model["properties"].items():
            assert field["description"], name
            assert is_bounded(field), name
