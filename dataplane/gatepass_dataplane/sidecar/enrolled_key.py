"""A key that exists only in this process, and stays enrolled for as long as it runs."""

import asyncio
import random
import ssl
from collections.abc import Awaitable, Callable

from cryptography import x509

from gatepass import keys
from gatepass.errors import GatepassError
from gatepass.joining.announcements import keep_up_forever, learn
from gatepass.joining.reach import Reach
from gatepass.logs import get_logger
from gatepass.pki.certificates import certificate_pem, certificate_request
from gatepass.pki.trust import Trust
from gatepass.times import utc_now
from gatepass.tunnel.tls import authority_context, keyless_client_context, load_identity

Enrol = Callable[[x509.CertificateSigningRequest], Awaitable[x509.Certificate]]

_RETRY_SECONDS = 2.0

log = get_logger()


class EnrolledKey:
    """The key never changes, so its permissions and its open tunnels outlast each renewal."""

    context: ssl.SSLContext
    certificate: x509.Certificate

    def __init__(self, enrol: Enrol, ca_pem: bytes) -> None:
        self._enrol = enrol
        self.trust = Trust.from_pem(ca_pem)
        self.prompt = asyncio.Event()
        """Set it to have `follow_ca` ask at once."""
        self._key = keys.generate_key()
        self._renew_in = 0.0

    async def enrol(self) -> None:
        certificate = self.certificate = await self._enrol(certificate_request(self._key))
        self.context = self.identify(keyless_client_context(self.trust.pem))
        self._renew_in = max(0.5, (certificate.not_valid_after_utc - utc_now()).total_seconds() / 3)

    def identify(self, context: ssl.SSLContext) -> ssl.SSLContext:
        """Have `context` present the newest certificate."""
        load_identity(context, certificate_pem(self.certificate), keys.private_key_pem(self._key))
        return context

    def authority_context(self) -> ssl.SSLContext:
        return self.identify(authority_context(self.trust.pem))

    async def keep_up(self, reach: Reach, store: Callable[[bytes], None] = lambda _: None) -> None:
        """Follow the CA's rotation as far as it has gone."""

        def use(ca_pem: bytes) -> None:
            store(ca_pem)
            self.context = self.identify(keyless_client_context(ca_pem))

        await learn(reach, self.trust, self.authority_context, use)
        if not self.trust.is_current(self.certificate):
            await self.enrol()
            await learn(reach, self.trust, self.authority_context, use)
        if not self.trust.is_current(self.certificate):
            raise GatepassError("a replica of the authority still signs with the retiring CA")

    async def follow_ca(self, reach: Callable[[], Reach]) -> None:
        await keep_up_forever(self.trust, lambda: self.keep_up(reach()), self.prompt)

    async def renew_forever(self) -> None:
        while True:
            await asyncio.sleep(self._renew_in)
            try:
                await self.enrol()
            except GatepassError as error:
                log.warning("cannot renew the enrolment; retrying", error=str(error))
                self._renew_in = _RETRY_SECONDS * random.uniform(0.5, 1.5)  # noqa: S311
