"""Certifying keys. The caller has already established whose they are."""

from collections.abc import Mapping, Sequence
from datetime import timedelta

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm

from gatepass import keys
from gatepass.audit.log import AuditLog
from gatepass.errors import InvalidValueError
from gatepass.permissions.rows import Subject
from gatepass.pki.certificates import Role, check_oid
from gatepass.pki.keyring import Keyring
from gatepass.registry.database import Pool
from gatepass.times import format_time, utc_now
from gatepass_operator.authority.enrolments import Enrolment, write_enrolment

_AUDIT_DEADLINE_SECONDS = 5.0
_STANDARD_EXTENSIONS = ("2.5.29.", "1.3.6.1.5.5.7.")


class Enroller:
    def __init__(self, keyring: Keyring, pool: Pool, audit: AuditLog, lifetime: timedelta) -> None:
        self._keyring = keyring
        self._pool = pool
        self._audit = audit
        self._lifetime = lifetime

    async def enrol(
        self, identity: str, holder: str, request: x509.CertificateSigningRequest, identity_oid: str
    ) -> x509.Certificate:
        """Enrol, or renew, the key of `request`. Nothing else is taken from it."""
        if check_oid(identity_oid).startswith(_STANDARD_EXTENSIONS):
            raise InvalidValueError(f"{identity_oid} is a standard extension, not an identity")
        now = utc_now().replace(microsecond=0)  # as in the certificate, so that both end together
        ca, credential = self._keyring.signing, self._keyring.credential(Role.AUTHORITY)
        subject = Subject(identity, proven_key(request))
        enrolment = Enrolment(subject, holder, now + self._lifetime).signed_by(credential)
        await record_durably(
            self._audit,
            "enrolment.signed",
            {
                "identity": identity,
                "key_fingerprint": keys.fingerprint(subject.key),
                "holder": holder,
                "not_after": format_time(enrolment.not_after),
            },
        )
        async with self._pool.connection() as connection:
            await write_enrolment(connection, enrolment)
        return ca.certify(
            Role.WORKLOAD,
            request.public_key(),
            now,
            identity=identity,
            identity_oid=identity_oid,
            lifetime=self._lifetime,
        )

    async def certify(
        self, role: Role, hosts: Sequence[str], request: x509.CertificateSigningRequest, holder: str
    ) -> x509.Certificate:
        """A certificate for one of our own roles."""
        details = {"role": role.value, "hosts": list(hosts), "holder": holder}
        await record_durably(
            self._audit,
            "certificate.issued",
            {**details, "key_fingerprint": keys.fingerprint(proven_key(request))},
        )
        return self._keyring.signing.certify(role, request.public_key(), utc_now(), hosts=hosts)


async def record_durably(audit: AuditLog, event: str, details: Mapping[str, object]) -> None:
    await audit.room(_AUDIT_DEADLINE_SECONDS)
    audit.append(event, details)
    await audit.durable(_AUDIT_DEADLINE_SECONDS)


def proven_key(request: x509.CertificateSigningRequest) -> bytes:
    try:
        key = keys.spki_of(request.public_key())
        if keys.is_p256(key) and request.is_signature_valid:
            return key
    except (ValueError, UnsupportedAlgorithm):
        pass
    raise InvalidValueError("the certificate request must be for a P-256 key, and signed by it")
