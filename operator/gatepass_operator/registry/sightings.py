"""What others have done in the registry that the plan must respect."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from gatepass.registry.database import Connection
from gatepass.resources.base import Ref
from gatepass_operator.plan.descendants import mark_of_row
from gatepass_operator.plan.planner import Plan, Seen, permission_ref
from gatepass_operator.plan.revocations import Mark

# The rows are read as well as the marks, because an owner can switch off the marking trigger.
_REVOKED = """
    SELECT kind, name, destination FROM gatepass_revocations
    UNION SELECT 'permission', permission_id, destination FROM permission_registry
          WHERE revoked_at IS NOT NULL AND permission_id LIKE 'gatepass/%'
    UNION SELECT 'key', key_id, '' FROM principal_signing_keys WHERE revoked_at IS NOT NULL
    UNION SELECT 'key', signing_key_id, destination FROM principal_key_permissions
          JOIN gatepass_managed_keys ON key_id = signing_key_id WHERE revoked_at IS NOT NULL
"""
_FOREIGN_KEYS = """
    SELECT public_key_spki_der, key_id FROM principal_signing_keys
    WHERE key_id NOT IN (SELECT key_id FROM gatepass_managed_keys)
"""


class RevokedRow(NamedTuple):
    kind: Literal["key", "permission"]
    name: str
    destination: str


@dataclass(frozen=True)
class Sightings:
    revoked: dict[RevokedRow, Mark] = field(default_factory=dict)
    foreign_keys: dict[bytes, str] = field(default_factory=dict)

    def without(self, spent: Collection[Mark]) -> Seen:
        return Seen(
            [mark for mark in self.revoked.values() if mark not in spent], self.foreign_keys
        )

    def spent_by(self, plan: Plan) -> list[RevokedRow]:
        """The revocations of our own rows whose resources are gone, or have been created anew."""
        foreign = set(self.foreign_keys.values())
        return [
            row
            for row, mark in self.revoked.items()
            if mark not in plan.revocations and not (row.kind == "key" and row.name in foreign)
        ]


async def read_sightings(connection: Connection, plan: Plan) -> Sightings:
    revoked = {}
    for record in await connection.fetch(_REVOKED):
        row = RevokedRow(*record)
        if row.kind == "key":
            revoked[row] = Mark(Ref("SigningKey", "", row.name), row.destination)
        elif mark := mark_of_row(row.name):
            revoked[row] = mark
        elif owner := permission_ref(row.name):
            # Whoever revoked the row may have changed its destination too.
            revoked[row] = Mark(owner, (plan.row(row.name) or row).destination)
    foreign = await connection.fetch(_FOREIGN_KEYS)
    return Sightings(revoked, {record[0]: record[1] for record in foreign})
