"""The part of a request's body that has arrived, and has not been sent on."""

import asyncio

from gatepass.tunnel.windows import Budget
from gatepass_dataplane.http.problems import ProblemError
from gatepass_dataplane.http.reasons import Reason

MAX_WHOLE_BYTES = 64 << 20
WHOLE_SECONDS = 120.0
BUDGET = Budget(256 << 20)
"""For all the bodies that are held whole."""

_SLICE_BYTES = 256 * 1024


class Upload:
    """Class attributes are the starting values, so that a request with no body sets none."""

    held: bytes | bytearray = b""
    is_complete = False
    is_kept = False
    """Whether it is held whole, even once it has been sent."""
    _sent = _charged = 0
    _settled: asyncio.Event | None = None

    @property
    def unsent(self) -> int:
        return len(self.held) - self._sent

    def add(self, content: bytes, is_last: bool) -> None:
        if not self.held:
            self.held = content
        elif content:
            if isinstance(self.held, bytes):
                self.held = bytearray(self.held)
            self.held += content
        if self.is_kept:
            self._charge()
        if is_last:
            self.is_complete = True
            if self._settled is not None:
                self._settled.set()

    def take(self) -> tuple[bytes, bool]:
        """The next bytes to send, and whether they are the last."""
        if not self.is_kept:
            content, self.held = bytes(self.held), b""
            return content, self.is_complete
        content = bytes(self.held[self._sent : self._sent + _SLICE_BYTES])
        self._sent += len(content)
        return content, self.is_complete and not self.unsent

    def keep(self) -> None:
        self.is_kept = True
        self._charge()

    async def whole(self) -> bytes:
        """What it returns means nothing if the upload was dropped meanwhile."""
        if not self.is_complete:
            self._settled = self._settled or asyncio.Event()
            try:
                async with asyncio.timeout(WHOLE_SECONDS):
                    await self._settled.wait()
            except TimeoutError:
                why = f"the body did not arrive within {WHOLE_SECONDS:g} s"
                raise Reason.REQUEST_TIMEOUT.problem(why) from None
        self.held = body = bytes(self.held)
        return body

    def drop(self) -> None:
        BUDGET.left += self._charged
        self.held, self._sent, self._charged = b"", 0, 0
        if self._settled is not None:
            self._settled.set()

    def _charge(self) -> None:
        owed = len(self.held) - self._charged
        if owed > BUDGET.left:
            raise Reason.BUFFERS_FULL.problem("the gateway holds too many bodies; try again")
        BUDGET.left -= owed
        self._charged += owed


def too_large(cap: int) -> ProblemError:
    return Reason.REQUEST_TOO_LARGE.problem(f"the request's body may take {cap} bytes at most")
