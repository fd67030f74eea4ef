"""Enrolling a key. The caller has already established whose it is."""

from datetime import timedelta

from cryptography import x509

from gatepass import keys
from gatepass.audit.log import AuditLog
from gatepass.errors import InvalidValueError
from gatepass.permissions.rows import Subject
from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import Role
from gatepass.registry.database import Pool
from gatepass.times import format_time, utc_now
from gatepass_operator.authority.enrolments import Enrolment, write_enrolment

_AUDIT_DEADLINE_SECONDS = 5.0


class Enroller:
    def __init__(
        self, ca: CertificateAuthority, pool: Pool, audit: AuditLog, lifetime: timedelta
    ) -> None:
        self._ca = ca
        self._pool = pool
        self._audit = audit
        self._lifetime = lifetime
        self._credential = ca.issue(Role.AUTHORITY, utc_now())

    async def enrol(
        self, identity: str, holder: str, request: x509.CertificateSigningRequest, identity_oid: str
    ) -> x509.Certificate:
        """Enrol, or renew, the key of `request`. Nothing else is taken from it."""
        if not request.is_signature_valid:
            raise InvalidValueError("the certificate request is not signed by its own key")
        now = utc_now().replace(microsecond=0)  # as in the certificate, so that both end together
        if now >= self._credential.renew_at:
            self._credential = self._ca.issue(Role.AUTHORITY, now)
        subject = Subject(identity, keys.spki_of(request.public_key()))
        enrolment = Enrolment(subject, holder, now + self._lifetime).signed_by(self._credential)
        await self._audit.room(_AUDIT_DEADLINE_SECONDS)
        self._audit.append(
            "enrolment.signed",
            {
                "identity": identity,
                "key_fingerprint": keys.fingerprint(subject.key),
                "holder": holder,
                "not_after": format_time(enrolment.not_after),
            },
        )
        await self._audit.durable(_AUDIT_DEADLINE_SECONDS)
        async with self._pool.connection() as connection:
            await write_enrolment(connection, enrolment)
        return self._ca.certify(
            Role.WORKLOAD,
            request.public_key(),
            now,
            identity=identity,
            identity_oid=identity_oid,
            lifetime=self._lifetime,
        )
