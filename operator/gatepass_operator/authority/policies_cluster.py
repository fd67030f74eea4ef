"""The bundles in a cluster, read from the ConfigMaps in which the operator publishes them."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

from gatepass.logs import get_logger
from gatepass.permissions.bundle import Bundle
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import CONFIG_MAP, Api, ApiError, Object
from gatepass_operator.kubernetes.objects import stored_bundles
from gatepass_operator.plan.gateways import default_gateway

_WATCH_SECONDS = 30
_STALE_SECONDS = 90.0
_PAUSE_SECONDS = 0.2
_RETRY_SECONDS = 2.0

log = get_logger()


class _Held(NamedTuple):
    bundle: Bundle
    versions: frozenset[tuple[str, str]]
    """Of the ConfigMaps that it was read from."""
    seen_at: float


class ClusterPolicies:
    """A watch only says when to list again, so a missed event cannot keep a policy alive."""

    def __init__(self, api: Api, namespace: str, stale_seconds: float = _STALE_SECONDS) -> None:
        self._api, self._namespace, self._stale_seconds = api, namespace, stale_seconds
        self._held: dict[str, _Held] = {}

    def bundle(self, gateway: str | None = None) -> Bundle | None:
        held = self._held.get(self.name_of(gateway))
        is_fresh = held is not None and time.monotonic() - held.seen_at < self._stale_seconds
        return held.bundle if held and is_fresh else None

    def name_of(self, gateway: str | None = None) -> str:
        return gateway or default_gateway(self._held)

    def gateways(self) -> Collection[str]:
        return self._held.keys()

    def is_revoked(self, fingerprint: str) -> bool:
        """A stale bundle will do for this, since it only takes access away."""
        return any(fingerprint in each.bundle.revoked_nodes for each in self._held.values())

    async def run(self) -> None:
        while True:
            try:
                await self._api.until_changed(
                    CONFIG_MAP,
                    self._namespace,
                    await self._read(),
                    _WATCH_SECONDS,
                    labelSelector=names.GATEWAY_LABEL,
                )
                await asyncio.sleep(_PAUSE_SECONDS)
            except ApiError as error:
                log.warning("cannot follow the gateways' bundles", error=str(error))
                await asyncio.sleep(_RETRY_SECONDS)

    async def _read(self) -> str:
        """Returns the version of the list."""
        started, version = time.monotonic(), ""
        parts = defaultdict[str, list[Object]](list)
        listing = self._api.pages(CONFIG_MAP, self._namespace, labelSelector=names.GATEWAY_LABEL)
        async for page in listing:
            version = page["metadata"]["resourceVersion"]
            for part in page["items"]:
                parts[part["metadata"]["labels"][names.GATEWAY_LABEL]].append(part)
        read = {name: self._latest(name, each, started) for name, each in parts.items()}
        self._held = {name: held for name, held in read.items() if held is not None}
        return version

    def _latest(self, gateway: str, parts: list[Object], now: float) -> _Held | None:
        old = self._held.get(gateway)
        about = (part["metadata"] for part in parts)
        versions = frozenset((each["name"], each["resourceVersion"]) for each in about)
        if old is not None and old.versions == versions:
            return old._replace(seen_at=now)
        if (bundle := stored_bundles(parts).get(gateway)) is None:
            return old  # The rest of its parts may be on their way. Meanwhile this one ages.
        return _Held(bundle, versions, now)
