"""The installation's CAs: the one that signs, and those that are trusted beside it."""

from typing import Self

from cryptography import x509

from gatepass.pki.ca import CertificateAuthority, Credential
from gatepass.pki.certificates import Role
from gatepass.pki.succession import Succession
from gatepass.pki.trust import Trust
from gatepass.times import utc_now

Lineage = Succession[CertificateAuthority, x509.Certificate]


def trusted_in(lineage: Lineage) -> list[x509.Certificate]:
    """The one that signs comes first."""
    others = lineage.next and lineage.next.certificate, lineage.retiring
    return [lineage.current.certificate, *(each for each in others if each is not None)]


class Keyring:
    """It follows a rotation. So ask for `signing` and `credential` at each use, and keep neither.

    `trusted` and `auditing` may be kept, since they change in place.
    """

    def __init__(self, lineage: Lineage) -> None:
        self.trusted = Trust(())
        """Whose certificates count, the signing CA first."""
        self.auditing = Trust(())
        """Those and the retired CAs, for audit chains alone."""
        self._credentials: dict[Role, Credential] = {}
        self.use(lineage)

    @classmethod
    def of(cls, ca: CertificateAuthority | Self) -> Self:
        return cls(Succession(ca)) if isinstance(ca, CertificateAuthority) else ca

    @property
    def signing(self) -> CertificateAuthority:
        return self.lineage.current

    def credential(self, role: Role) -> Credential:
        """This process's own, for signing documents: from the signing CA, with 15 days left."""
        now, kept = utc_now(), self._credentials.get(role)
        if kept is None or now >= kept.renew_at:
            kept = self._credentials[role] = self.signing.issue(role, now)
        return kept

    def use(self, lineage: Lineage) -> None:
        if self.trusted and lineage.current.certificate != self.trusted[0]:
            self._credentials.clear()
        self.lineage = lineage
        self.trusted.use(trusted_in(lineage))
        self.auditing.use((*self.trusted, *lineage.retired))
