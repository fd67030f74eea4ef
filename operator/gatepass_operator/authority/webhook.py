"""Announcing what waits. The table of requests is the queue, so replicas share it."""

import asyncio
from collections.abc import Awaitable, Callable
from urllib.parse import urlsplit

import aiohttp
from yarl import URL

from gatepass.approvals import access_store, deciding
from gatepass.approvals.announcements import announcement
from gatepass.approvals.asking import POLL_SECONDS
from gatepass.approvals.votes import Tally
from gatepass.audit.log import AuditLog
from gatepass.errors import GatepassError, InvalidValueError
from gatepass.http.origins import parse_origin
from gatepass.logs import get_logger
from gatepass.people.networks import proxy_for
from gatepass.pki.keyring import Keyring
from gatepass.registry.database import Pool
from gatepass.resources.access import WebhookSecret
from gatepass.times import utc_now
from gatepass_operator.authority.policies import Policies

ReadSecret = Callable[[str, str], Awaitable[bytes | None]]
"""An entry of one of the administrator's Secrets, by name and key. It may raise `GatepassError`."""

RETRY_SECONDS: tuple[float, ...] = (1, 5, 30, 120)
_SEND_SECONDS = 5.0
_HELD_SECONDS = 60.0
"""If a replica dies while sending, another one sends after this long."""

log = get_logger()


class _UnsentError(GatepassError):
    """Its message never quotes the URL, which is a credential."""


async def no_secrets(_name: str, _key: str) -> bytes | None:
    return None


class Webhook:
    def __init__(
        self, keyring: Keyring, pool: Pool, audit: AuditLog, policies: Policies, read: ReadSecret
    ) -> None:
        self._keyring, self._pool, self._audit = keyring, pool, audit
        self._policies, self._read = policies, read

    async def run(self) -> None:
        """A background job. It must end before the audit log closes."""
        is_failing = False
        while True:
            try:
                while self._hooks() and await self._announce_next():
                    pass
                is_failing = False
            except GatepassError as error:
                if not is_failing:
                    log.error("cannot read the requests to announce", error=str(error))
                is_failing = True
            await asyncio.sleep(POLL_SECONDS)

    def _hooks(self, resource: str | None = None) -> list[WebhookSecret]:
        """Of every Gateway, or of the one that serves `resource`."""
        return [
            access.approvals.webhook.secret_ref
            for bundle in map(self._policies.bundle, self._policies.gateways())
            if bundle and (access := bundle.access) and access.approvals.webhook
            if resource is None or resource in access.resources
        ]

    async def _announce_next(self) -> bool:
        """False if none is due."""
        async with self._pool.connection() as connection:
            if (taken := await access_store.take_announcement(connection, _HELD_SECONDS)) is None:
                return False
            row, attempt = taken
            trusted = self._keyring.trusted
            genuine, _ = await deciding.tallies_of(connection, trusted, [row], utc_now())
        pause = None
        if genuine and (hooks := self._hooks(genuine[0].request.resource)):
            pause = await self._attempt(genuine[0], hooks[0], attempt)
        async with self._pool.connection() as connection:
            await access_store.announce_again(connection, row.id, pause)
        return True

    async def _attempt(self, tally: Tally, secret: WebhookSecret, attempt: int) -> float | None:
        """How long to wait before another, if there is to be one."""
        if tally.result is not None or tally.request.expires_at <= utc_now():
            return None
        details = tally.naming() | {"attempts": attempt}
        try:
            await _post(await self._url(secret), announcement(tally, utc_now()))
        except GatepassError as error:
            log.warning("cannot announce a request", request=tally.id, error=str(error))
            if 0 < attempt <= len(RETRY_SECONDS):
                return RETRY_SECONDS[attempt - 1]
            self._audit.append("approval.announcement_failed", details | {"reason": str(error)})
        else:
            self._audit.append("approval.announced", details)
        return None

    async def _url(self, secret: WebhookSecret) -> str:
        where = f"the entry {secret.key} of the Secret {secret.name}"
        if (stored := await self._read(secret.name, secret.key)) is None:
            raise _UnsentError(f"{where} is missing")
        try:
            return check_url(stored)
        except InvalidValueError as error:
            raise _UnsentError(f"{where} {error}") from None


def check_url(stored: bytes) -> str:
    """Since TLS is verified and no redirect is followed, only the named server can be spoken to."""
    try:
        url = stored.decode("ascii").strip()
        parts = urlsplit(url)
        origin = parse_origin(f"{parts.scheme}://{parts.netloc.lower()}")
    except ValueError:
        origin = None
    if origin is None or not url.isprintable() or " " in url:
        raise InvalidValueError("is not a URL of the form https://HOST[:PORT]/PATH")
    if origin.scheme != "https" and not origin.is_loopback:
        raise InvalidValueError("must be an https URL; http is only for loopback")
    return url


async def _post(url: str, message: dict[str, object]) -> None:
    try:
        target = URL(url)
        proxy = proxy_for(target.raw_host or "", target.port or 443)
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_SEND_SECONDS)) as client,
            client.post(url, json=message, allow_redirects=False, proxy=proxy) as response,
        ):
            status = response.status
    except TimeoutError:
        raise _UnsentError("the webhook did not answer in time") from None
    except (aiohttp.ClientError, OSError, ValueError) as error:
        raise _UnsentError(f"the webhook cannot be reached ({type(error).__name__})") from None
    if not 200 <= status < 300:
        raise _UnsentError(f"the webhook answered {status}")
