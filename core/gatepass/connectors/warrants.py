"""Warrants: the control plane's word to a service's connectors on who may be let through.

A gateway only carries one. So a connector need not trust the gateway about signing keys.
"""

from collections.abc import Iterable, Mapping
from datetime import datetime

from cryptography import x509
from pydantic import AwareDatetime, ValidationError

from gatepass import keys
from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass.permissions.parts import Part, Pattern, omitted_if_empty
from gatepass.permissions.rows import owner_of
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import (
    Role,
    certificate_pem,
    is_issued_by,
    load_certificates,
    role_of,
)

_HEADING = "gatepass-warrant-v1\n"
_SIGNING_ROLES = Role.OPERATOR, Role.AUTHORITY


class Warranted(Part):
    """One Backend or DBService that is in force, and names the service."""

    kind: str
    """That of the offers which may serve it."""
    destinations: tuple[Pattern, ...]
    signers: Mapping[str, bytes]
    """By name, the public keys to which one of its destinations is delegated."""
    is_routed: bool = omitted_if_empty(False)
    """Whether callers from outside reach it, who have no permission."""
    backend: str | None = omitted_if_empty(None)
    instance: str | None = omitted_if_empty(None)
    tenant: str | None = omitted_if_empty(None)
    """Its namespace, unless that is the administrator's."""

    def is_reached_by(self, permission_id: str, destination: Destination) -> bool:
        """A tenant's `hosts` and `upstream` stand for it only among that tenant's own callers."""
        if not any(each.covers(destination) for each in self.destinations):
            return False
        if self.tenant is None or destination.is_internal:
            return True
        owner = owner_of(permission_id)
        return owner is not None and owner[0] == self.tenant


class WarrantText(Part):
    service: str
    issued_at: AwareDatetime
    not_after: AwareDatetime
    resources: Mapping[str, Warranted]
    """By the `key` of their claims."""

    def signed_by(self, credential: Credential) -> "Warrant":
        text = _HEADING + self.model_dump_json()
        return Warrant(
            text=text,
            signature=keys.sign(credential.key, text.encode()),
            certificate=certificate_pem(credential.certificate).decode(),
        )


class Warrant(Part):
    text: str
    signature: bytes
    certificate: str
    """The signer's, in PEM."""

    def read(self, authorities: Iterable[x509.Certificate], now: datetime) -> WarrantText:
        """Nothing in the text is parsed until our CA is known to stand behind it."""
        signer = load_certificates(self.certificate.encode())[0]
        if not is_issued_by(signer, authorities):
            raise _void("has a certificate that is not from this installation's CA")
        if role_of(signer) not in _SIGNING_ROLES:
            raise _void("was not signed by the control plane")
        if not keys.verifies(keys.spki_of(signer.public_key()), self.text.encode(), self.signature):
            raise _void("has a bad signature")
        if not signer.not_valid_before_utc <= now <= signer.not_valid_after_utc:
            raise _void("has a certificate that is out of date")
        if not self.text.startswith(_HEADING):
            raise _void("is of another format; is it a later release's?")
        try:
            text = WarrantText.model_validate_json(self.text.removeprefix(_HEADING))
        except ValidationError:
            raise _void("cannot be read; is it a later release's?") from None
        if now >= text.not_after:
            raise _void("has expired")
        return text


def _void(why: str) -> InvalidValueError:
    return InvalidValueError(f"the warrant {why}")
