"""Effects as JSON, for `db explain` and the audit log. The field names are agentsh's."""

from typing import Any

from gatepass.sql.effects import DbObject, Effect
from gatepass.sql.vocabulary import Kind

_NAME_FIELDS = {Kind.EXTERNAL_ENDPOINT: "host", Kind.FILESYSTEM_PATH: "path", Kind.PROGRAM: "argv0"}


def effect_as_json(effect: Effect) -> dict[str, Any]:
    described = {
        "group": effect.group.value,
        "subtype": effect.subtype,
        "resolution": effect.resolution.value,
        "objects": [object_as_json(target) for target in effect.objects],
    }
    return described | ({"through": effect.through} if effect.through else {})


def object_as_json(target: DbObject) -> dict[str, Any]:
    """What is empty is left out."""
    fields = {
        "kind": target.kind.value,
        "schema": target.schema,
        _NAME_FIELDS.get(target.kind, "name"): target.name,
        "port": target.port,
        "resolved_schema": target.resolved_schema,
        "identity": target.identity,
        "opaque": target.is_opaque,
    }
    return {name: value for name, value in fields.items() if value}
