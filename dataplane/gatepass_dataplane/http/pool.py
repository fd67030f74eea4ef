"""The connections to one upstream."""

import asyncio
import os
import ssl
from time import monotonic
from typing import TYPE_CHECKING

from gatepass.logs import get_logger
from gatepass_dataplane.http import sweep
from gatepass_dataplane.http.problems import ProblemError
from gatepass_dataplane.http.reasons import Reason, internal_error
from gatepass_dataplane.http.upstream import Upstream
from gatepass_dataplane.leg import Dial, Leg, dial_leg

if TYPE_CHECKING:
    from gatepass_dataplane.http.transfer import Transfer

MAX_CONNECTIONS = 1024
MAX_WAITERS = 1024
WAIT_SECONDS = 10.0
CONNECT_SECONDS = 15.0
IDLE_SECONDS = 4.0
"""Many servers hang up after 5 s, and a request that crosses that is lost: nothing is retried."""
AGE_SECONDS = 60.0
"""A new connection has its name and address checked anew."""

_KEEP_ALIVE_MARGIN = 1.0

log = get_logger()


class Pool:
    def __init__(
        self, dial: Dial, authority: bytes, tls: ssl.SSLContext | None, server_name: str
    ) -> None:
        if tls is not None and not server_name:
            raise ValueError("TLS needs a name to verify")
        self.authority = authority
        self._dial, self._tls, self._server_name = dial, tls, server_name
        self._open: set[Upstream] = set()
        self._idle: dict[Upstream, None] = {}
        self._dials: dict[Transfer, asyncio.Task[None]] = {}
        self._waiters: dict[Transfer, float] = {}
        self._is_closed = False

    @property
    def is_in_use(self) -> bool:
        return bool(self._open or self._dials or self._waiters)

    def close(self) -> None:
        """Idle connections close now, and busy ones after their exchange."""
        self._is_closed = True
        for upstream in list(self._idle):
            upstream.close()

    # The rest is for the engine.

    def serve(self, transfer: "Transfer") -> None:
        """Call its `attach` or its `cut`, now or later."""
        if not self._waiters and self._has_room():
            self._assign(transfer)
        elif len(self._waiters) < MAX_WAITERS:
            self._waiters[transfer] = monotonic() + WAIT_SECONDS
        else:
            transfer.cut(_busy())

    def withdraw(self, transfer: "Transfer") -> None:
        self._waiters.pop(transfer, None)
        if task := self._dials.pop(transfer, None):
            task.cancel()
            self._offer_room()

    def take_back(self, upstream: Upstream, keep_alive: float) -> None:
        now = monotonic()
        idle = min(IDLE_SECONDS, keep_alive - _KEEP_ALIVE_MARGIN)
        upstream.usable_until = min(now + idle, upstream.opened_at + AGE_SECONDS)
        if self._is_closed or upstream.usable_until <= now:
            upstream.close()
        else:
            self._idle[upstream] = None
            upstream.leg.rest(True)
            self._offer_room()

    def forget(self, upstream: Upstream) -> None:
        self._open.discard(upstream)
        self._idle.pop(upstream, None)
        self._offer_room()

    def check(self, now: float) -> bool:
        for upstream in [each for each in self._idle if each.usable_until <= now]:
            upstream.close()
        for transfer in [each for each, deadline in self._waiters.items() if deadline <= now]:
            transfer.cut(_busy())
        return self.is_in_use

    def _offer_room(self) -> None:
        if self._waiters:
            asyncio.get_running_loop().call_soon(self._serve_waiters)

    def _has_room(self) -> bool:
        return bool(self._idle) or len(self._open) + len(self._dials) < MAX_CONNECTIONS

    def _serve_waiters(self) -> None:
        while self._waiters and self._has_room():
            transfer = next(iter(self._waiters))
            del self._waiters[transfer]
            self._assign(transfer)

    def _assign(self, transfer: "Transfer") -> None:
        while self._idle:
            upstream = self._idle.popitem()[0]
            if monotonic() < upstream.usable_until:
                upstream.leg.rest(False)
                transfer.attach(upstream)
                return
            upstream.close()
        self._dials[transfer] = asyncio.create_task(self._connect(transfer))
        sweep.watch(self)

    async def _connect(self, transfer: "Transfer") -> None:
        try:
            leg = await self._open_leg()
        except Exception as error:
            transfer.cut(_explained(error))
            return
        if self._dials.pop(transfer, None) is None:
            leg.close()
            return
        upstream = Upstream(self, leg)
        self._open.add(upstream)
        transfer.attach(upstream)

    async def _open_leg(self) -> Leg:
        async with asyncio.timeout(CONNECT_SECONDS):
            leg = await dial_leg(self._dial)
            try:
                if self._tls is not None:
                    await leg.start_tls(self._tls, self._server_name)
                if leg.has_unread or leg.has_ended:
                    raise Reason.UPSTREAM_RESET.problem("the upstream did not wait for a request")
            except BaseException:
                leg.close()
                raise
        return leg


def _busy() -> ProblemError:
    return Reason.UPSTREAM_BUSY.problem("every connection to the upstream is in use; try again")


def _explained(error: Exception) -> ProblemError:
    match error:
        case ProblemError():
            return error
        case ssl.SSLCertVerificationError():
            why = f"the upstream's certificate is not trusted: {error.verify_message}"
            return Reason.UPSTREAM_TLS_FAILED.problem(why)
        case ssl.SSLError():
            why = f"TLS with the upstream failed: {error.reason}"
            return Reason.UPSTREAM_TLS_FAILED.problem(why)
        case TimeoutError():
            why = "timed out"
        case OSError():
            # The error's own text may name an address, which is not the caller's to know.
            why = os.strerror(error.errno) if error.errno and error.errno > 0 else "no answer"
        case _:
            log.error("dialling an upstream failed", exc_info=error)
            return internal_error()
    return Reason.UPSTREAM_UNREACHABLE.problem(f"the upstream cannot be reached: {why}")
