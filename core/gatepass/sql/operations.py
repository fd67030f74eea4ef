"""What a rule's `operations` may name: a group, or an alias for some groups."""

from collections.abc import Iterable, Mapping

from gatepass.sql.vocabulary import RANK, Group

_ALIASES = {
    "READ": "read",
    "INSERT": "write",
    "UPDATE": "modify",
    "DELETE": "delete",
    "REMOVE": "delete",
    "MUTATE": "write modify delete",
    "CREATE": "schema_create",
    "ALTER": "schema_alter",
    "DROP": "schema_destroy",
    "TRUNCATE": "schema_destroy",
    "SCHEMA": "schema_create schema_alter schema_destroy",
    "LOAD": "bulk_load",
    "EXPORT": "bulk_export unsafe_io",
    "MAINTENANCE": "maintenance",
    "LOCK_TABLES": "lock",
    "LISTEN_NOTIFY": "notify",
    "DANGEROUS": "schema_destroy privilege unsafe_io procedural bulk_export lock",
}

OPERATIONS: Mapping[str, frozenset[Group]] = {
    **{group.value: frozenset({group}) for group in Group},
    **{alias: frozenset(map(Group, groups.split())) for alias, groups in _ALIASES.items()},
    "*": frozenset(Group) - {Group.UNKNOWN},
}

HIGH_RISK = frozenset(group for group in Group if RANK[group] <= RANK[Group.PROCEDURAL])
"""The tiers `critical` and `high`."""
PLUMBING = frozenset({Group.TRANSACTION, Group.SESSION, Group.NOTIFY})
"""The groups that act on the connection, and not on a relation."""


def groups_of(operations: Iterable[str]) -> frozenset[Group]:
    return frozenset(group for operation in operations for group in OPERATIONS[operation])
