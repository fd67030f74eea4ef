"""Warrants: the control plane's word to a service's connectors on who may be let through.

A gateway only carries one. So a connector need not trust the gateway about signing keys.
"""

from collections.abc import Mapping
from datetime import datetime

from cryptography.hazmat.primitives.serialization import Encoding
from pydantic import AwareDatetime, ValidationError

from gatepass import keys
from gatepass.destinations import Destination
from gatepass.errors import InvalidValueError
from gatepass.permissions.parts import Part, Pattern, omitted_if_empty
from gatepass.permissions.rows import owner_of
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role
from gatepass.pki.documents import Authorities, NotGenuineError, Signed, check_dates, verified

_HEADING = "gatepass-warrant-v1"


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
        text = f"{_HEADING}\n{self.model_dump_json()}"
        return Warrant(
            text=text,
            signer=credential.certificate.public_bytes(Encoding.DER),
            signature=keys.sign(credential.key, text.encode()),
        )


class Warrant(Part):
    text: str
    signer: bytes
    """A certificate, in DER."""
    signature: bytes

    def read(self, authorities: Authorities, now: datetime) -> WarrantText:
        signed = Signed(self.text, self.signer, self.signature)
        try:
            fields, signer = verified(signed, authorities, _HEADING, Role.OPERATOR, Role.AUTHORITY)
            check_dates(signer, now)
            text = WarrantText.model_validate_json(fields)
        except NotGenuineError as error:
            raise InvalidValueError(f"the warrant {error}") from None
        except ValidationError:
            raise InvalidValueError("the warrant is malformed; is it a later release's?") from None
        if now >= text.not_after:
            raise InvalidValueError("the warrant has expired")
        return text
