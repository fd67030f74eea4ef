"""A policy's `allow`, and the values that it sees of a request."""

import gc
import time
from bisect import bisect
from collections.abc import Mapping

from gatepass.http.conditions import Condition
from gatepass.http.headers import IDENTITY_PREFIXES, folded
from gatepass_dataplane.aauth.calls import Call
from gatepass_dataplane.aauth.challenges import forbidden, unavailable
from gatepass_dataplane.http.exchanges import Request

FREE_SECONDS = 0.001
"""What one request may spend without being counted."""
_SHARE = 0.02
_BURST_SECONDS = 0.05
_SIZES = (4 << 10, 16 << 10, 64 << 10)


class Allowing:
    """An evaluation cannot be interrupted, so a costly expression pays afterwards, by resting.

    Bulky requests make any expression costly, so each size of request has its own account.
    """

    def __init__(self, text: str) -> None:
        self._condition = Condition(text)
        self._repaid_at = [0.0] * (len(_SIZES) + 1)

    def check(self, aauth: Mapping[str, object], request: Request, call: Call) -> None:
        """Raises `RefusedError`."""
        now, repaid_at = time.monotonic(), self._repaid_at
        latest = now + _BURST_SECONDS / _SHARE
        if max(repaid_at) > latest and repaid_at[_size(request, call)] > latest:
            raise unavailable("allow_too_costly", "the policy's `allow` has used up its time")
        gc.disable()  # or a full collection that fell here would be charged to the expression
        try:
            began = time.thread_time()
            result = self._evaluate(aauth, request, call)
            excess = time.thread_time() - began - FREE_SECONDS
        finally:
            gc.enable()
        if excess > 0:
            size = _size(request, call)
            repaid_at[size] = max(repaid_at[size], now) + excess / _SHARE
        if result is None:
            detail = "the policy's `allow` has no answer for this caller, who may lack a claim"
            raise forbidden("policy_denied", detail)
        if not result:
            raise forbidden("policy_denied", "the policy's `allow` is false for this request")

    def _evaluate(self, aauth: Mapping[str, object], request: Request, call: Call) -> bool | None:
        if not self._condition.reads_request:
            return self._condition.evaluate({"aauth": aauth})
        values: dict[str, object] = {
            "method": request.method.decode("latin-1"),
            "host": request.authority.decode("latin-1").lower(),
            "query": request.target.partition(b"?")[2].decode("latin-1"),
            "scheme": call.scheme,
            "route": call.route,
            "peer": call.peer,
        }
        if self._condition.may_read_headers:
            values["headers"] = _headers(request)
        for reading in call.path.readings:
            values["path"] = reading
            if not (result := self._condition.evaluate({"aauth": aauth, "request": values})):
                return result
        return True


def _size(request: Request, call: Call) -> int:
    """Which of `_SIZES`. The whole head counts once for each reading of the path."""
    head = len(request.target) + sum(len(name) + len(value) for name, value in request.headers)
    return bisect(_SIZES, head * len(call.path.readings))


def _headers(request: Request) -> dict[str, str]:
    """Without those that only the gateway may write, which a policy might take for its word."""
    joined: dict[str, str] = {}
    for raw_name, raw_value in request.headers:
        if not folded(raw_name).startswith(IDENTITY_PREFIXES):
            name, value = raw_name.decode("latin-1"), raw_value.decode("latin-1")
            joined[name] = f"{joined[name]}, {value}" if name in joined else value
    return joined
