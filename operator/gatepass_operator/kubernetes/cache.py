"""Our copy of one kind of object, fed by a watch and corrected by full lists.

A watch that has to start over never reports what was deleted in the gap, and a missed deletion
would leave a permission alive. So the lists are what we rely on, and the watch makes it prompt.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from gatepass.logs import get_logger
from gatepass.service import wait_for_event
from gatepass_operator.kubernetes.api import Api, ApiError, Kind, Object

T = TypeVar("T")
Key = tuple[str, str]
"""A namespace, which may be empty, and a name."""

_FIRST_RELIST_SECONDS = 10.0
_RELIST_SECONDS = 60.0
_SETTLE_SECONDS = 2.0

log = get_logger()


@dataclass(frozen=True)
class Scope:
    kind: Kind
    namespace: str = ""
    labels: str = ""
    fields: str = ""


def key_of(body: Object) -> Key:
    return body["metadata"].get("namespace", ""), body["metadata"]["name"]


def as_is(body: Object, _previous: Object | None) -> Object:
    return body


@dataclass
class Cache(Generic[T]):
    scope: Scope
    reduce: Callable[[Object, T | None], T]
    """Keeps what matters of an object. It is given the last result, to reuse parts of it."""
    on_change: Callable[[Key], None]
    items: dict[Key, T] = field(default_factory=dict)
    # Lists, events and our own writes arrive in any order, so versions decide which is newest.
    _versions: dict[Key, int] = field(default_factory=dict)
    _listed_at: int = 0
    _watch_restarted: asyncio.Event = field(default_factory=asyncio.Event)

    def take_event(self, event_type: str | None, body: Object) -> None:
        if event_type is None:
            self._watch_restarted.set()
        self.take(body, is_deleted=event_type == "DELETED")

    def take(self, body: Object, *, is_deleted: bool = False) -> None:
        key, version = key_of(body), int(body["metadata"]["resourceVersion"])
        if version > max(self._listed_at, self._versions.get(key, 0)):
            self._store(key, version, None if is_deleted else body)

    async def relist(self, api: Api) -> None:
        scope, listed, listed_at = self.scope, set[Key](), 0
        selectors = {"labelSelector": scope.labels, "fieldSelector": scope.fields}
        async for page in api.pages(scope.kind, scope.namespace, **selectors):
            listed_at = int(page["metadata"]["resourceVersion"])
            if listed_at < self._listed_at:
                self._versions, self._listed_at = {}, 0  # etcd was restored from a backup
            for body in page["items"]:
                listed.add(key_of(body))
                self.take(body)
        for key in (self._versions.keys() | self.items.keys()) - listed:
            if self._versions.get(key, 0) <= listed_at:
                self._store(key, listed_at, None)
                del self._versions[key]
        self._listed_at = listed_at

    async def relist_forever(self, api: Api) -> None:
        pause = _FIRST_RELIST_SECONDS
        while True:
            await wait_for_event(self._watch_restarted, pause)
            while self._watch_restarted.is_set():
                self._watch_restarted.clear()
                await asyncio.sleep(_SETTLE_SECONDS)
            try:
                await self.relist(api)
                pause = _RELIST_SECONDS
            except ApiError as error:
                log.warning("cannot list", kind=self.scope.kind.name, error=str(error))
                pause = _FIRST_RELIST_SECONDS

    def _store(self, key: Key, version: int, body: Object | None) -> None:
        self._versions[key] = version
        before = self.items.pop(key, None)
        if body is not None:
            self.items[key] = self.reduce(body, before)
        if self.items.get(key) != before:
            self.on_change(key)
