"""The credential with which the control plane signs warrants.

It is renewed apart from the reconciler's passes, so that no revocation waits for the authority.
"""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Self

from gatepass.errors import GatepassError
from gatepass.joining.pauses import pauses
from gatepass.logs import get_logger
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role
from gatepass.pki.keyring import Keyring
from gatepass.pki.trust import Trust
from gatepass.service import wait_for_event
from gatepass.times import utc_now

_LONGEST_PAUSE_SECONDS = 30.0

log = get_logger()


class Notary:
    def __init__(
        self, credential: Credential, issue: Callable[[], Awaitable[Credential]], trust: Trust
    ) -> None:
        self.credential = credential
        self.on_renewed: Callable[[], None] = lambda: None
        self._issue, self._trust = issue, trust

    @classmethod
    def beside(cls, keyring: Keyring) -> Self:
        """For a control plane that shares a process with the authority."""

        async def issue() -> Credential:
            return keyring.signing.issue(Role.OPERATOR, utc_now())

        return cls(keyring.signing.issue(Role.OPERATOR, utc_now()), issue, keyring.trusted)

    async def renew_forever(self) -> None:
        """At half life, and when another CA begins to sign."""
        retries = pauses(_LONGEST_PAUSE_SECONDS)
        while True:
            left = (self.credential.renew_at - utc_now()).total_seconds()
            if left > 0 and self._trust.is_current(self.credential.certificate):
                retries = pauses(_LONGEST_PAUSE_SECONDS)
                await wait_for_event(self._trust.next_change(), left)
                continue
            try:
                self.credential = await self._issue()
            except GatepassError as error:
                log.warning("cannot renew the certificate that signs warrants", error=str(error))
                await asyncio.sleep(next(retries))
            else:
                self.on_renewed()
