"""The authority's HTTPS API, put together once for a cluster, for files and for `up`."""

import logging
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import asynccontextmanager
from datetime import timedelta
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError

from gatepass.audit.log import AuditLog
from gatepass.audit.repeats import Repeats
from gatepass.destinations import Destination
from gatepass.joining.reach import AUTHORITY_HOST
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role
from gatepass.pki.keyring import Keyring
from gatepass.registry.database import Database, Pool
from gatepass.service import allow_many_files, background
from gatepass.times import utc_now
from gatepass_operator.authority.admitting import Admissions
from gatepass_operator.authority.announcing import Announcer
from gatepass_operator.authority.answering import Authenticate, Bearer, Peers
from gatepass_operator.authority.deriving import Deriver
from gatepass_operator.authority.enrolling import Enroller
from gatepass_operator.authority.granting import Granter
from gatepass_operator.authority.login import Logins
from gatepass_operator.authority.policies import Policies, PublishedPolicies
from gatepass_operator.authority.requests import Requests
from gatepass_operator.authority.spent_tokens import SpentTokens
from gatepass_operator.authority.webhook import ReadSecret, no_secrets
from gatepass_operator.serving import serve_https


async def _nobody(_token: str) -> Bearer | None:
    """Outside a cluster, nothing can say whose a ServiceAccount token is."""
    return None


def _is_our_fault(record: logging.LogRecord) -> bool:
    """aiohttp would log each stranger's malformed request, quoting headers that may hold tokens."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


class Authority:
    """`is_revoked` is the control plane's memory of nodes, where that is in this process."""

    def __init__(
        self,
        keyring: Keyring,
        database: Database,
        audit: AuditLog,
        lease: timedelta,
        *,
        authenticate: Authenticate = _nobody,
        is_revoked: Callable[[str], bool] = lambda _: False,
        spent_tokens_file: Path | None = None,
        policies: Policies | None = None,
        read_secret: ReadSecret = no_secrets,
    ) -> None:
        self._database, self._read_secret = database, read_secret
        self._policies = policies or PublishedPolicies()
        self._spent = SpentTokens(spent_tokens_file)
        self.keyring = keyring
        self._audit, self._authenticate = audit, authenticate
        self.pool = Pool(database, 8, acquire_timeout=10)
        self.repeats = Repeats(audit)
        self.peers = Peers(keyring.trusted, is_revoked)
        self.enroller = Enroller(keyring, self.pool, audit, lease * 2)

    def why_not_ready(self) -> str | None:
        return None if self._audit.is_healthy else "the audit log cannot be written"

    @asynccontextmanager
    async def serving(
        self, address: Destination, hosts: Sequence[str], more: Iterable[web.RouteDef] = ()
    ) -> AsyncIterator[Destination]:
        """The routes that every installation has, and `more`."""
        keyring, pool = self.keyring, self.pool
        allow_many_files()  # Strangers can hold some open through each gateway's door.
        logging.getLogger("aiohttp.server").addFilter(_is_our_fault)

        async def certify() -> Credential:
            return keyring.signing.issue(Role.AUTHORITY, utc_now(), hosts=[*hosts, AUTHORITY_HOST])

        admissions = Admissions(
            keyring, pool, self._audit, self.repeats, self.peers, self._authenticate, self._spent
        )
        deriver = Deriver(keyring, pool, self._audit, self.peers)
        shared = self._audit, self.repeats, self.peers, self._policies
        requests = Requests(keyring, self._database, *shared, self._read_secret)
        granter = Granter(keyring, pool, *shared, requests.standing_approval)
        logins = Logins(keyring, pool, *shared)
        parts = admissions, deriver, logins, Announcer(keyring, pool), requests, granter
        routes = [*(route for part in parts for route in part.routes()), *more]
        try:
            async with (
                background(requests.run(), granter.run()),
                serve_https(
                    routes, address, certify, trust=keyring.trusted, knows_clients=True
                ) as bound,
            ):
                yield bound
        finally:
            self.repeats.flush()
            self.pool.close()
