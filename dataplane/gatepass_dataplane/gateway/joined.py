"""A gateway on a host of its own: it joins, and keeps its files as the authority hands them out.

The gateway proper reads those files as it would in a cluster, so it restarts without the authority.
"""

import asyncio
import hashlib
from collections.abc import Callable
from pathlib import Path

from prometheus_client import Gauge

from gatepass.errors import GatepassError
from gatepass.files import write_file
from gatepass.joining.calls import AuthorityRefusedError, Call
from gatepass.joining.identity import NodeIdentity
from gatepass.joining.pauses import pauses
from gatepass.logs import get_logger
from gatepass.permissions.bundle import MAX_BUNDLE_BYTES, Bundle
from gatepass.permissions.secrets import MAX_SECRETS_BYTES, SECRETS_FILE, GatewaySecrets
from gatepass.service import background, stop_event, unless_stopped, wait_for_event
from gatepass_dataplane.gateway.service import GatewayConfig, serve

_POLL_SECONDS = 30.0  # The authority holds a poll for 20.
_LONGEST_PAUSE_SECONDS = 2.0
_CATCH_UP_SECONDS = 3.0
_DISMISSED = (403, 404)

_FOLLOWING = Gauge(
    "gatepass_authority_up", "1 while the authority answers this gateway's polls.", ["file"]
)

log = get_logger()


class _Follower:
    def __init__(
        self,
        identity: NodeIdentity,
        name: str,
        file: Path,
        check: Callable[[bytes], object],
        limit: int,
    ) -> None:
        self.file = file
        self.has_tried, self.is_current = asyncio.Event(), asyncio.Event()
        self._identity, self._name, self._check, self._limit = identity, name, check, limit
        self._revision = ""

    async def run(self) -> None:
        last_failure, retries = None, pauses(_LONGEST_PAUSE_SECONDS)
        while True:
            try:
                await self._poll()
            except GatepassError as error:
                if isinstance(error, AuthorityRefusedError) and error.status in _DISMISSED:
                    raise _DismissedError(f"this gateway may serve no longer: {error}") from None
                if str(error) != last_failure:
                    log.warning(f"cannot fetch the {self._name}; retrying", error=str(error))
                last_failure = str(error)
            else:
                last_failure, retries = None, pauses(_LONGEST_PAUSE_SECONDS)
                self.is_current.set()
            self.has_tried.set()
            _FOLLOWING.labels(self._name).set(last_failure is None)
            if last_failure is not None:
                await asyncio.sleep(next(retries))

    async def _poll(self) -> None:
        after = self._revision if self.file.exists() else ""
        target = f"/v1/{self._name}?after={after}"
        call = Call("GET", target, timeout=_POLL_SECONDS, max_answer_bytes=self._limit)
        if data := await self._identity.reach.call(call, self._identity.authority_context()):
            await asyncio.to_thread(self._store, data)
            self._identity.ask_for_news()  # A rotation of the CA changes the bundle.

    def _store(self, data: bytes) -> None:
        """A file that this release cannot read must not replace the one that it restarts from."""
        self._check(data)
        write_file(self.file, data)
        self._revision = hashlib.sha256(data).hexdigest()[:16]


class _DismissedError(GatepassError):
    """It is revoked, or its Gateway is gone."""


async def serve_joined(config: GatewayConfig, identity: NodeIdentity) -> None:
    """`config` names the files in the identity's folder."""
    assert config.bundle is not None
    folder, stop = identity.credential_file.parent, stop_event()
    followers = [
        _Follower(identity, "bundle", config.bundle, Bundle.from_json, MAX_BUNDLE_BYTES),
        _Follower(
            identity, "secrets", folder / SECRETS_FILE, GatewaySecrets.from_json, MAX_SECRETS_BYTES
        ),
    ]
    if not await unless_stopped(identity.ensure(), stop):
        return
    try:
        async with background(identity.renew_forever(), *(each.run() for each in followers)):
            if await unless_stopped(_catch_up(followers), stop):
                await serve(config)
    except _DismissedError:
        # Or a restart while the authority is away would serve again.
        for follower in followers:
            follower.file.unlink(missing_ok=True)
        raise


async def _catch_up(followers: list[_Follower]) -> None:
    """The last run's files will do, but only if the authority does not answer promptly."""
    if all(each.file.exists() for each in followers):
        await asyncio.gather(
            *(wait_for_event(each.has_tried, _CATCH_UP_SECONDS) for each in followers)
        )
    else:
        await asyncio.gather(*(each.is_current.wait() for each in followers))
