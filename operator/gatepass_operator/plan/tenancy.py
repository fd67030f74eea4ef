"""What a SigningKey lets a namespace do. These checks hold at any time, and need no secret."""

from fnmatch import fnmatchcase

from gatepass.destinations import Destination
from gatepass.identities import namespace_of, service_account_identity
from gatepass.permissions.rows import PermissionRow
from gatepass.resources.permission import Permission
from gatepass.resources.signing_key import Delegation
from gatepass_operator.plan.signers import Signer, interval_of
from gatepass_operator.plan.status import Fault, StatusReason


def identity_of(permission: Permission) -> str:
    """A Permission speaks only for the ServiceAccounts of its own namespace."""
    subject = permission.spec.subject
    if subject.service_account is not None:
        return service_account_identity(permission.metadata.namespace, subject.service_account)
    assert subject.identity is not None
    return subject.identity


def standing_fault(permission: Permission, signer: Signer, admin_namespace: str) -> Fault | None:
    """Why the key accepts nothing of this Permission: its namespace, or a name it speaks for."""
    namespace, identity = permission.metadata.namespace, permission.spec.subject.identity
    if not accepts(signer, namespace, admin_namespace):
        message = f"SigningKey {signer.name} does not list namespace {namespace} in its namespaces"
        return Fault(StatusReason.NOT_DELEGATED, message, ("spec", "signingKeyRef"))
    names = signer.spec.subjects or (("*",) if namespace == admin_namespace else ())
    if identity is not None and not matches(identity, names):
        message = f"the subjects of SigningKey {signer.name} do not match identity {identity!r}"
        return Fault(StatusReason.NOT_DELEGATED, message, ("spec", "subject", "identity"))
    if (served := permission.spec.on_behalf_of) is None:
        return None
    if not matches(served, names):
        message = f"the subjects of SigningKey {signer.name} do not match onBehalfOf {served!r}"
        return Fault(StatusReason.NOT_DELEGATED, message, ("spec", "onBehalfOf"))
    if namespace != admin_namespace and namespace_of(served) not in (None, namespace):
        message = "a Permission speaks only for the ServiceAccounts of its own namespace"
        return Fault(StatusReason.NOT_DELEGATED, message, ("spec", "onBehalfOf"))
    return None


def accepts(signer: Signer, namespace: str, admin_namespace: str) -> bool:
    return matches(namespace, signer.spec.namespaces or (admin_namespace,))


def covering_delegations(signer: Signer, destination: Destination) -> list[Delegation]:
    return [each for each in signer.delegations if each.destination.covers(destination)]


def destination_fault(
    permission: Permission, signer: Signer, index: int, offline: PermissionRow | None
) -> Fault | None:
    """Why one destination gets no row. `offline` is its row as signed in the Permission, if any."""
    destination, where = permission.spec.destinations[index], ("spec", "destinations", index)
    delegations = covering_delegations(signer, destination)
    if not delegations:
        message = f"SigningKey {signer.name} does not delegate {destination}"
        return Fault(StatusReason.NOT_DELEGATED, message, where)
    if offline is None or not offline.signature:
        if offline is None and signer.spec.public_key is None:
            return None
        message = f"{destination} has no signature; run `gatepass permission sign`"
        if permission.pinned_subject is None:
            message = f"SigningKey {signer.name} is kept offline, so it signs only for pinned keys"
        return Fault(StatusReason.BAD_SIGNATURE, message, where)
    if signer.public_key is not None and not offline.is_signed_by(signer.public_key):
        message = (
            f"the signature for {destination} is not SigningKey {signer.name}'s, or the "
            "Permission has changed since; run `gatepass permission sign`"
        )
        return Fault(StatusReason.BAD_SIGNATURE, message, where)
    if not any(interval_of(each).contains(offline) for each in delegations):
        message = f"the delegation of {destination} does not last from notBefore to notAfter"
        return Fault(StatusReason.NOT_DELEGATED, message, where)
    return None


def offline_rows(permission: Permission) -> list[PermissionRow | None]:
    """For each destination, its row as signed in the Permission."""
    if permission.spec.signatures:
        return list(permission.offline_rows())
    return [None] * len(permission.spec.destinations)


def matches(name: str, globs: tuple[str, ...]) -> bool:
    # Only `*` is special: an identity may well hold `?` or brackets.
    literal = (glob.replace("[", "[[]").replace("?", "[?]") for glob in globs)
    return any(fnmatchcase(name, glob) for glob in literal)
