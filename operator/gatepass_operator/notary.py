"""The credential with which the control plane signs warrants.

It is renewed apart from the reconciler's passes, so that no revocation waits for the authority.
"""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Self

from gatepass.errors import GatepassError
from gatepass.logs import get_logger
from gatepass.pki.ca import CertificateAuthority, Credential
from gatepass.pki.certificates import Role
from gatepass.times import utc_now

_RETRY_SECONDS = 30.0

log = get_logger()


class Notary:
    def __init__(self, credential: Credential, issue: Callable[[], Awaitable[Credential]]) -> None:
        self.credential = credential
        self._issue = issue

    @classmethod
    def beside(cls, ca: CertificateAuthority) -> Self:
        """For a control plane that shares a process with the authority."""

        async def issue() -> Credential:
            return ca.issue(Role.OPERATOR, utc_now())

        return cls(ca.issue(Role.OPERATOR, utc_now()), issue)

    async def renew_forever(self) -> None:
        while True:
            await asyncio.sleep((self.credential.renew_at - utc_now()).total_seconds())
            try:
                self.credential = await self._issue()
            except GatepassError as error:
                log.warning("cannot renew the certificate that signs warrants", error=str(error))
                await asyncio.sleep(_RETRY_SECONDS)
