"""Everything that the leading operator watches."""

from collections.abc import Callable
from typing import Any, TypeVar

from gatepass.resources.base import Ref
from gatepass.resources.kinds import CUSTOM_KINDS
from gatepass.service import background
from gatepass_operator.kubernetes import api as kinds
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import Api, Kind, Object
from gatepass_operator.kubernetes.cache import Cache, Key, Scope, as_is
from gatepass_operator.kubernetes.children import Children
from gatepass_operator.kubernetes.objects import reduce_custom, reduce_pod
from gatepass_operator.kubernetes.watching import watch

T = TypeVar("T")

_OURS = ",".join(f"{label}={value}" for label, value in names.MANAGED_BY.items())
# The operator has no use for these, so they never enter its memory.
_UNWANTED_SECRETS = ",".join(
    [
        "type!=helm.sh/release.v1",
        *(f"metadata.name!={name}" for name in (names.CA, names.DATABASE, names.DATABASE_OWNER)),
    ]
)


class Cluster:
    def __init__(self, api: Api, namespace: str) -> None:
        self.api = api
        self._namespace = namespace
        self._caches: list[Cache[Any]] = []
        self._listeners: dict[str, list[Callable[[Ref], None]]] = {}
        self.custom = {
            model.kind: self._cache(Scope(Kind.of(model)), reduce_custom) for model in CUSTOM_KINDS
        }
        self.pods = self._cache(
            Scope(kinds.POD, labels=f"{names.ROLE_LABEL} in (agent,connector,gateway)"), reduce_pod
        )
        self.namespaces = self._cache(
            Scope(kinds.NAMESPACE, labels=f"{names.INJECT_LABEL}=enabled"), _is_active
        )
        self.network_policies = self._children(Scope(kinds.NETWORK_POLICY, labels=_OURS))
        self.secrets = self._children(Scope(kinds.SECRET, namespace, fields=_UNWANTED_SECRETS))
        self.config_maps = self._children(Scope(kinds.CONFIG_MAP, namespace, _OURS))
        self.services = self._children(Scope(kinds.SERVICE, namespace, _OURS))
        self.deployments = self._children(Scope(kinds.DEPLOYMENT, namespace, _OURS))
        self.disruption_budgets = self._children(Scope(kinds.DISRUPTION_BUDGET, namespace, _OURS))

    def on_change(self, listener: Callable[[Ref], None], *kind_names: str) -> None:
        for name in kind_names:
            self._listeners.setdefault(name, []).append(listener)

    async def load(self) -> None:
        """Planning from half a list would revoke the other half, so this comes first."""
        for cache in self._caches:
            await cache.relist(self.api)

    async def follow(self) -> None:
        relists = (cache.relist_forever(self.api) for cache in self._caches)
        async with background(watch(self._caches, self._namespace), *relists):
            await watch(self._caches, "")

    def _cache(self, scope: Scope, reduce: Callable[[Object, T | None], T]) -> Cache[T]:
        def announce(key: Key) -> None:
            for listener in self._listeners.get(scope.kind.name, ()):
                listener(Ref(scope.kind.name, *key))

        self._caches.append(cache := Cache(scope, reduce, announce))
        return cache

    def _children(self, scope: Scope) -> Children:
        return Children(self.api, self._cache(scope, as_is))


def _is_active(namespace: Object, _previous: bool | None) -> bool:
    return "deletionTimestamp" not in namespace["metadata"]
