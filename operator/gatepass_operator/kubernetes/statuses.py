"""Writing each resource's status where it differs, and an Event for each new fault."""

import asyncio
import time
from collections.abc import Callable, Iterable, Mapping

from gatepass.logs import get_logger
from gatepass.resources.base import API_VERSION, Ref
from gatepass.resources.fields import write_time
from gatepass.service import background
from gatepass.times import utc_now
from gatepass_operator.kubernetes.api import EVENT, JSON_PATCH, Api, ApiError, Object
from gatepass_operator.kubernetes.cache import Cache
from gatepass_operator.kubernetes.conditions import ready_condition, status_document
from gatepass_operator.kubernetes.objects import Custom
from gatepass_operator.plan.status import Status, StatusReason

_WRITERS = 6
# Resources that are applied together arrive one by one, and a fault that lasts a moment is none.
_GRACE_SECONDS = 1.0
_RETRY_SECONDS = 2.0

Judge = Callable[[Ref, Custom], tuple[Status, Object] | None]
"""A resource's status and its further fields, or None while its generation is not planned."""

log = get_logger()


class StatusWriter:
    def __init__(self, api: Api, caches: Mapping[str, Cache[Custom]], judge: Judge) -> None:
        self._api = api
        self._caches = caches
        self._judge = judge
        # Each holds a resource at most once, which is their bound.
        self._due: dict[Ref, None] = {}
        self._deferred: dict[Ref, asyncio.TimerHandle] = {}
        self._busy: set[Ref] = set()
        self._faulty_since: dict[Ref, float] = {}
        self._work = asyncio.Event()

    def look_at(self, refs: Iterable[Ref]) -> None:
        self._due.update(dict.fromkeys(refs))
        self._work.set()

    async def run(self) -> None:
        async with background(*(self._write_forever() for _ in range(_WRITERS - 1))):
            await self._write_forever()

    async def _write_forever(self) -> None:
        while True:
            await self._work.wait()
            if not self._due:
                self._work.clear()
                continue
            ref, _ = self._due.popitem()  # newest first: one change does not queue behind thousands
            if ref in self._busy:
                self._defer(ref, 0.05)
                continue
            self._busy.add(ref)
            try:
                await self._write(ref)
            except ApiError as error:
                if error.status != 404:
                    log.warning("cannot write a status", resource=str(ref), error=str(error))
                    self._defer(ref, _RETRY_SECONDS)
            except Exception:  # one odd object must not end the operator
                log.exception("cannot work out a status", resource=str(ref))
            finally:
                self._busy.discard(ref)
            await asyncio.sleep(0)

    def _defer(self, ref: Ref, seconds: float) -> None:
        def resume() -> None:
            del self._deferred[ref]
            self.look_at([ref])

        if ref not in self._deferred:
            self._deferred[ref] = asyncio.get_running_loop().call_later(seconds, resume)

    async def _write(self, ref: Ref) -> None:
        cache = self._caches[ref.kind]
        stored = cache.items.get((ref.namespace, ref.name))
        faulty_since = self._faulty_since.pop(ref, None) or time.monotonic()
        if stored is None or (judged := self._judge(ref, stored)) is None:
            return
        status, fields = judged
        document = status_document(stored.status, stored.generation, status, utc_now()) | fields
        if not status.is_ready:
            self._faulty_since[ref] = faulty_since
        if document == stored.status:
            return
        if not status.is_ready and (left := faulty_since + _GRACE_SECONDS - time.monotonic()) > 0:
            self._defer(ref, left)
            return
        patch = [
            {"op": "test", "path": "/metadata/uid", "value": stored.uid},
            {"op": "add", "path": "/status", "value": document},
        ]
        path = cache.scope.kind.path(ref.namespace, ref.name, "status")
        cache.take(await self._api.call("PATCH", path, patch, JSON_PATCH))
        before = ready_condition(stored.status)
        is_news = (before.get("reason"), before.get("message")) != (status.reason, status.message)
        if is_news and not status.is_ready and status.reason is not StatusReason.PENDING:
            await self._api.call(
                "POST", EVENT.path(ref.namespace or "default"), _event(ref, stored.uid, status)
            )


def _event(ref: Ref, uid: str, status: Status) -> Object:
    now = write_time(utc_now().replace(microsecond=0))
    return {
        "metadata": {"generateName": f"{ref.name[:200].rstrip('.-')}-"},
        "involvedObject": {"apiVersion": API_VERSION, "uid": uid, **ref._asdict()},
        "type": "Warning",
        "reason": status.reason.value,
        "message": status.message[:1000],
        "source": {"component": "gatepass"},
        "firstTimestamp": now,
        "lastTimestamp": now,
        "count": 1,
    }
