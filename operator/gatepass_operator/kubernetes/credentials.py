"""The Secrets that tenants' resources name, each read by its name.

A watch would need the right to list Secrets, and would not end when a tenant took that right back.
So they are polled, which needs only `get`, and a tenant can grant that for one Secret.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Set
from contextlib import suppress
from dataclasses import dataclass, field

from gatepass.logs import get_logger
from gatepass.resources.base import Resource
from gatepass.times import FOREVER
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import SECRET, Api, ApiError
from gatepass_operator.kubernetes.cache import Key
from gatepass_operator.kubernetes.objects import secret_values
from gatepass_operator.plan.credentials import needs_of
from gatepass_operator.plan.leases import Settings

_ROUND_SECONDS = 5.0
_BETWEEN_READS_SECONDS = 0.05

Wanted = Mapping[Key, Set[str]]
"""The entries to keep of each Secret."""

log = get_logger()


@dataclass(frozen=True)
class _Reading:
    values: Mapping[str, bytes] | None = field(default=None, repr=False)
    problem: str = ""
    """Why it could not be read. With neither, there is no such Secret."""


class TenantCredentials:
    def __init__(self, api: Api, own_namespace: str) -> None:
        self._api = api
        self._own_namespace = own_namespace
        self._wanted: Wanted = {}
        self._readings: dict[Key, _Reading] = {}
        self._read_for: dict[Key, Set[str]] = {}
        self.on_change: Callable[[Key], None] = lambda _: None

    def values(self) -> dict[str, Mapping[str, bytes]]:
        """As `plan` takes them."""
        return {
            "/".join(key): reading.values
            for key, reading in self._readings.items()
            if reading.values is not None
        }

    def problem(self, key: Key) -> str:
        if key not in self._wanted and key[0] != self._own_namespace:
            return f"namespace {key[0]} names too many Secrets; one may hold several entries"
        return self._readings.get(key, _Reading()).problem

    async def want(self, wanted: Wanted, patience: float | None) -> None:
        """Forget all others, and read the new ones. `run` reads any that there was no time for."""
        self._wanted = wanted
        self._readings = {key: each for key, each in self._readings.items() if key in wanted}
        self._read_for = {key: each for key, each in self._read_for.items() if key in wanted}
        with suppress(TimeoutError):
            async with asyncio.timeout(patience):
                for key, entries in wanted.items():
                    if self._read_for.get(key) != entries:
                        await self._read(key)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_ROUND_SECONDS)
            await self.read_again()

    async def read_again(self) -> None:
        for key in self._wanted:
            await self._read(key)
            await asyncio.sleep(_BETWEEN_READS_SECONDS)

    async def _read(self, key: Key) -> None:
        try:
            secret = await self._api.find(SECRET, *key)
            found, entries = secret_values(secret or {}), self._wanted.get(key, ())
            reading = _Reading(secret and {n: found[n] for n in entries if n in found})
        except ApiError as error:
            reading = self._after(error, key)
        if key not in self._wanted:
            return
        self._read_for[key] = self._wanted[key]
        if reading != self._readings.get(key):
            self._readings[key] = reading
            self.on_change(key)

    def _after(self, error: ApiError, key: Key) -> _Reading:
        if error.status == 403:
            return _Reading(problem=_how_to_grant(key, self._own_namespace))
        log.warning("cannot read a Secret", secret="/".join(key), error=str(error))
        # Trouble with the API is no reason to close anyone's connections.
        return self._readings.get(key) or _Reading(problem=f"cannot read Secret {key[1]}: {error}")


def secrets_to_poll(resources: Iterable[Resource], settings: Settings) -> Wanted:
    """Those of each tenant's oldest resources: one with thousands slows no other's rotation."""
    by_age = sorted(
        (each.metadata.creation_timestamp or FOREVER, each.ref, need.secret, need.entry)
        for each in resources
        if each.metadata.namespace != settings.admin_namespace
        for need in needs_of(each).values()
    )
    by_tenant = defaultdict[str, dict[Key, set[str]]](dict)
    for _, ref, secret, entry in by_age:
        wanted, key = by_tenant[ref.namespace], (ref.namespace, secret)
        if key in wanted or len(wanted) < settings.claims_per_namespace:
            wanted.setdefault(key, set()).add(entry)
    return {key: entries for wanted in by_tenant.values() for key, entries in wanted.items()}


def _how_to_grant(key: Key, own_namespace: str) -> str:
    namespace, name = key
    create, role = f"kubectl -n {namespace} create", f"gatepass-reads-{name}"
    return (
        f"the operator may not read Secret {name}. Use one named {names.CREDENTIALS}, or run: "
        f"{create} role {role} --verb=get --resource=secrets --resource-name={name} && "
        f"{create} rolebinding {role} --role={role} "
        f"--serviceaccount={own_namespace}:{names.OPERATOR}"
    )
