"""One operator plans and writes at a time. A Lease says which."""

import asyncio
import time
from contextlib import suppress

from gatepass.errors import GatepassError
from gatepass.logs import get_logger
from gatepass.times import format_time, utc_now
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import LEASE, Api, ApiError, Object

_LEASE_SECONDS = 15
_GIVE_UP_SECONDS = 10
_RENEW_SECONDS = 3
_LOOK_SECONDS = 1

log = get_logger()


class Leadership:
    """Others' timestamps are never read: a Lease has lapsed when we have seen it stand still."""

    def __init__(self, api: Api, namespace: str, holder: str) -> None:
        self._api = api
        self._namespace = namespace
        self._holder = holder
        self._renewed_at = 0.0

    async def acquire(self) -> None:
        seen, seen_at = None, 0.0
        while True:
            try:
                lease = await self._api.find(LEASE, self._namespace, names.OPERATOR)
                if lease != seen:
                    seen, seen_at = lease, time.monotonic()
                # Our own name on it was left by this pod's last container, which has ended.
                is_free = not lease or lease["spec"].get("holderIdentity", "") in ("", self._holder)
                if is_free or time.monotonic() - seen_at > _LEASE_SECONDS:
                    await self._write(lease, self._holder)
                    return
            except ApiError as error:
                if error.status != 409:
                    log.warning("cannot use the Lease", error=str(error))
            await asyncio.sleep(_LOOK_SECONDS)

    async def hold(self) -> None:
        """Renew until cancelled. It raises before anyone else may take over."""
        while True:
            await asyncio.sleep(_RENEW_SECONDS)
            left = self._renewed_at + _GIVE_UP_SECONDS - time.monotonic()
            try:
                async with asyncio.timeout(left):
                    await self._write(await self._ours(), self._holder)
            except ApiError as error:
                log.warning("cannot renew the Lease", error=str(error))
            except TimeoutError:
                raise GatepassError(
                    "lost the leadership: the Lease was not renewed in time"
                ) from None

    async def release(self) -> None:
        """Spare the next leader the wait."""
        with suppress(GatepassError, TimeoutError):
            async with asyncio.timeout(_RENEW_SECONDS):
                await self._write(await self._ours(), "")

    async def _ours(self) -> Object:
        lease = await self._api.find(LEASE, self._namespace, names.OPERATOR)
        if lease is None or lease["spec"].get("holderIdentity") != self._holder:
            raise GatepassError("lost the leadership: the Lease is no longer ours")
        return lease

    async def _write(self, current: Object | None, holder: str) -> None:
        started = time.monotonic()
        spec = {
            "holderIdentity": holder,
            "leaseDurationSeconds": _LEASE_SECONDS,
            "renewTime": format_time(utc_now()),
        }
        if current is None:
            await self._api.call(
                "POST",
                LEASE.path(self._namespace),
                {"metadata": {"name": names.OPERATOR}, "spec": spec},
            )
        else:
            await self._api.call(
                "PUT", LEASE.path(self._namespace, names.OPERATOR), {**current, "spec": spec}
            )
        self._renewed_at = started
