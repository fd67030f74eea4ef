"""The forms of identity: a ServiceAccount, a person, a sub-agent, or a pinned key's free name."""

from gatepass.errors import InvalidValueError

SERVICE_ACCOUNT_PREFIX = "system:serviceaccount:"
USER_PREFIX = "user:"
DERIVED_PREFIX = "system:derived:"
MAX_IDENTITY_LENGTH = 512


def service_account_identity(namespace: str, name: str) -> str:
    return f"{SERVICE_ACCOUNT_PREFIX}{namespace}:{name}"


def derived_identity(holder: str, name: str) -> str:
    """`system:derived:NAME/NAME:ROOT`. A name has no `:` or `/`, so nobody else can make it."""
    if not holder.startswith(DERIVED_PREFIX):
        return f"{DERIVED_PREFIX}{name}:{holder}"
    names, _, root = holder.removeprefix(DERIVED_PREFIX).partition(":")
    return f"{DERIVED_PREFIX}{names}/{name}:{root}"


def root_identity(identity: str) -> str:
    """Whom a sub-agent descends from. Any other identity is its own root."""
    is_derived = identity.startswith(DERIVED_PREFIX)
    return identity.removeprefix(DERIVED_PREFIX).partition(":")[2] if is_derived else identity


def namespace_of(identity: str) -> str | None:
    """Only a ServiceAccount has one, and its sub-agents."""
    identity = root_identity(identity)
    if not identity.startswith(SERVICE_ACCOUNT_PREFIX):
        return None
    return identity.removeprefix(SERVICE_ACCOUNT_PREFIX).partition(":")[0]


def check_identity(name: str) -> str:
    if not name or len(name.encode(errors="replace")) > MAX_IDENTITY_LENGTH:
        raise InvalidValueError(f"an identity has 1 to {MAX_IDENTITY_LENGTH} bytes")
    if not name.isprintable() or name != name.strip():
        raise InvalidValueError(
            f"identity {name!r} has a control character, or a space at its start or end"
        )
    return name


def check_free_name(name: str) -> str:
    """Return `name` if a pinned key may claim it."""
    check_identity(name)
    for prefix in (SERVICE_ACCOUNT_PREFIX, USER_PREFIX, DERIVED_PREFIX):
        if name.lower().startswith(prefix):
            raise InvalidValueError(f"a pinned key cannot claim an identity starting {prefix!r}")
    return name
