"""Whom policies judge when a row is used."""

from gatepass.access.judging import Principal
from gatepass.permissions.rows import PermissionRow


def principal_of(row: PermissionRow) -> Principal:
    """For a derived row it is the root's holder, so that a new name escapes no `forbid`."""
    mandate = row.mandate
    return Principal(
        identity=mandate.root_actor or row.subject.identity,
        groups=mandate.groups,
        is_person=mandate.resource is not None,
        on_behalf_of=mandate.on_behalf_of,
        approved=mandate.approval is not None,
    )
