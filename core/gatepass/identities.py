"""The three forms of identity: a ServiceAccount, a person, or a free name for a pinned key."""

from gatepass.errors import InvalidValueError

SERVICE_ACCOUNT_PREFIX = "system:serviceaccount:"
USER_PREFIX = "user:"
MAX_IDENTITY_LENGTH = 512


def service_account_identity(namespace: str, name: str) -> str:
    return f"{SERVICE_ACCOUNT_PREFIX}{namespace}:{name}"


def namespace_of(identity: str) -> str | None:
    """Only a ServiceAccount has one."""
    if not identity.startswith(SERVICE_ACCOUNT_PREFIX):
        return None
    return identity.removeprefix(SERVICE_ACCOUNT_PREFIX).partition(":")[0]


def check_free_name(name: str) -> str:
    """Return `name` if a pinned key may claim it."""
    if not name or len(name.encode(errors="replace")) > MAX_IDENTITY_LENGTH:
        raise InvalidValueError(f"an identity has 1 to {MAX_IDENTITY_LENGTH} bytes")
    if not name.isprintable() or name != name.strip():
        raise InvalidValueError(
            f"identity {name!r} has a control character, or a space at its start or end"
        )
    for prefix in (SERVICE_ACCOUNT_PREFIX, USER_PREFIX):
        if name.lower().startswith(prefix):
            raise InvalidValueError(f"a pinned key cannot claim an identity starting {prefix!r}")
    return name
