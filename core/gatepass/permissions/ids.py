"""The ids of our rows: `gatepass/NAMESPACE/NAME/` and a last part that says what kind it is."""

import hashlib
import re

DERIVATION_ID_BYTES = 12

_ID_PREFIX = "gatepass"
_LEASE_MARK = "lease-"
_PERSONAL_MARK = "person-"
_DERIVED = re.compile(rf"{_LEASE_MARK}([0-9a-f]{{{2 * DERIVATION_ID_BYTES}}})-[0-9a-f]+")


def derive_permission_id(
    namespace: str, name: str, destination: str, subject_key: bytes, *, lease: bool = False
) -> str:
    """The id of a Permission's row. Offline signatures in Git cover it, so it can never change.

    A lease's id has a form of its own, so that no signature from Git can pass for a lease.
    """
    digest = hashlib.sha256(destination.encode() + b"\0" + subject_key).hexdigest()
    return f"{_ID_PREFIX}/{namespace}/{name}/{_LEASE_MARK if lease else ''}{digest[:32]}"


def derived_lease_id(namespace: str, name: str, derivation: str, destination: str) -> str:
    """It names the Permission at the root, so it belongs to that one's namespace."""
    digest = hashlib.sha256(destination.encode()).hexdigest()
    return f"{_ID_PREFIX}/{namespace}/{name}/{_LEASE_MARK}{derivation}-{digest[:16]}"


def personal_id(namespace: str, name: str, resource: str, subject_key: bytes) -> str:
    """It names the resource, so it belongs to that one's namespace. Renewal keeps it."""
    digest = hashlib.sha256(resource.encode() + b"\0" + subject_key).hexdigest()
    return f"{_ID_PREFIX}/{namespace}/{name}/{_PERSONAL_MARK}{digest[:32]}"


def is_lease_id(permission_id: str) -> bool:
    last_part = permission_id.rpartition("/")[2]
    return owner_of(permission_id) is not None and last_part.startswith(_LEASE_MARK)


def owner_of(permission_id: str) -> tuple[str, str] | None:
    """The namespace and name of the Permission behind a row; None for a row of someone else's."""
    match permission_id.split("/"):
        case [prefix, namespace, name, _] if prefix == _ID_PREFIX:
            return namespace, name
    return None


def derivation_of(permission_id: str) -> str | None:
    """The id of the derivation behind a row, if it is a derived one."""
    found = owner_of(permission_id) and _DERIVED.fullmatch(permission_id.rpartition("/")[2])
    return found[1] if found else None
