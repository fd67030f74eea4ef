"""The installation's CAs: the one that signs, and those that are trusted beside it."""

from datetime import datetime, timedelta
from typing import Literal, Self

from cryptography import x509
from pydantic import AwareDatetime, BaseModel, ConfigDict, ValidationError

from gatepass.errors import InvalidValueError
from gatepass.pki.ca import CertificateAuthority, Credential
from gatepass.pki.certificates import CLOCK_SKEW, Role, certificate_pem, load_certificates
from gatepass.pki.succession import Succession
from gatepass.pki.trust import Trust
from gatepass.times import utc_now

Lineage = Succession[CertificateAuthority, x509.Certificate]


def trusted_in(lineage: Lineage) -> list[x509.Certificate]:
    """The one that signs comes first."""
    others = lineage.next.certificate if lineage.next else None, lineage.retiring
    return [lineage.current.certificate, *(each for each in others if each is not None)]


def successor_of(ca: CertificateAuthority, now: datetime) -> CertificateAuthority:
    """It is dated later even if the clock has gone back, since that is how holders order CAs."""
    made_at = ca.certificate.not_valid_before_utc + CLOCK_SKEW
    return CertificateAuthority.generate(max(now, made_at + timedelta(seconds=1)))


class _Stored(BaseModel):
    """Each in PEM. `current` and `next` have their keys."""

    model_config = ConfigDict(extra="forbid")

    format: Literal[1]
    current: bytes
    next: bytes | None
    retiring: bytes | None
    retired: list[bytes]
    since: AwareDatetime | None


def dump_lineage(lineage: Lineage) -> bytes:
    stored = _Stored(
        format=1,
        current=lineage.current.to_pem(),
        next=lineage.next.to_pem() if lineage.next else None,
        retiring=certificate_pem(lineage.retiring) if lineage.retiring else None,
        retired=[certificate_pem(each) for each in lineage.retired],
        since=lineage.since,
    )
    return stored.model_dump_json(indent=2).encode()


def load_lineage(ca_key: bytes, dumped: bytes | None) -> Lineage:
    """An installation that has never rotated has only `ca_key`."""
    if dumped is None:
        return Succession(CertificateAuthority.from_pem(ca_key))
    try:
        stored = _Stored.model_validate_json(dumped)
    except ValidationError:  # Its message would quote a key.
        raise InvalidValueError("the keyring is damaged, or is a later release's") from None
    return Succession(
        CertificateAuthority.from_pem(stored.current),
        CertificateAuthority.from_pem(stored.next) if stored.next else None,
        load_certificates(stored.retiring)[0] if stored.retiring else None,
        tuple(load_certificates(each)[0] for each in stored.retired),
        stored.since,
    )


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
    def of(cls, ca: CertificateAuthority) -> Self:
        return cls(Succession(ca))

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
