"""The Secrets that tenants' DBServices name, each read by its name.

A watch would need the right to list Secrets, and would not end when a tenant took that right back.
So they are polled, which needs only `get`, and a tenant can grant that for one Secret.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from gatepass.logs import get_logger
from gatepass.resources.base import Resource
from gatepass.resources.db_service import DBService
from gatepass.times import FOREVER
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import SECRET, Api, ApiError
from gatepass_operator.kubernetes.cache import Key
from gatepass_operator.kubernetes.objects import secret_values
from gatepass_operator.plan.leases import Settings

_ROUND_SECONDS = 5.0
_BETWEEN_READS_SECONDS = 0.05
_ENTRIES = ("username", "password")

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
        self._readings: dict[Key, _Reading | None] = {}
        """For each Secret that is wanted. None until it has been asked for."""
        self.on_change: Callable[[Key], None] = lambda _: None

    def values(self) -> dict[str, Mapping[str, bytes]]:
        """As `plan` takes them."""
        return {
            "/".join(key): reading.values
            for key, reading in self._readings.items()
            if reading is not None and reading.values is not None
        }

    def problem(self, key: Key) -> str:
        reading = self._readings.get(key)
        return reading.problem if reading else ""

    async def want(self, keys: Collection[Key], patience: float | None) -> None:
        """Forget all others, and read the new ones. `run` reads any that there was no time for."""
        self._readings = {key: self._readings.get(key) for key in keys}
        with suppress(TimeoutError):
            async with asyncio.timeout(patience):
                for key in [key for key, reading in self._readings.items() if reading is None]:
                    await self._read(key)

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_ROUND_SECONDS)
            await self.read_again()

    async def read_again(self) -> None:
        for key in list(self._readings):
            await self._read(key)
            await asyncio.sleep(_BETWEEN_READS_SECONDS)

    async def _read(self, key: Key) -> None:
        try:
            secret = await self._api.find(SECRET, *key)
            entries = secret_values(secret or {})
            reading = _Reading(secret and {n: entries[n] for n in _ENTRIES if n in entries})
        except ApiError as error:
            reading = self._after(error, key)
        if key in self._readings and reading != self._readings[key]:
            self._readings[key] = reading
            self.on_change(key)

    def _after(self, error: ApiError, key: Key) -> _Reading:
        if error.status == 403:
            return _Reading(problem=_how_to_grant(key, self._own_namespace))
        log.warning("cannot read a Secret", secret="/".join(key), error=str(error))
        # Trouble with the API is no reason to close a database's connections.
        return self._readings.get(key) or _Reading(problem=f"cannot read Secret {key[1]}: {error}")


def secret_named_by(resource: Resource) -> Key | None:
    if isinstance(resource, DBService) and resource.spec.credentials_ref:
        return resource.metadata.namespace, resource.spec.credentials_ref.name
    return None


def secrets_to_poll(resources: Iterable[Resource], settings: Settings) -> list[Key]:
    """Those of each tenant's oldest DBServices: one with thousands slows no other's rotation."""
    by_age = sorted(
        (each.metadata.creation_timestamp or FOREVER, each.ref, key)
        for each in resources
        if (key := secret_named_by(each)) and key[0] != settings.admin_namespace
    )
    by_tenant = defaultdict[str, dict[Key, None]](dict)
    for *_, key in by_age:
        if len(by_tenant[key[0]]) < settings.claims_per_namespace:
            by_tenant[key[0]][key] = None
    return [key for keys in by_tenant.values() for key in keys]


def _how_to_grant(key: Key, own_namespace: str) -> str:
    namespace, name = key
    create, role = f"kubectl -n {namespace} create", f"gatepass-reads-{name}"
    return (
        f"the operator may not read Secret {name}. Use one named {names.CREDENTIALS}, or run: "
        f"{create} role {role} --verb=get --resource=secrets --resource-name={name} && "
        f"{create} rolebinding {role} --role={role} "
        f"--serviceaccount={own_namespace}:{names.OPERATOR}"
    )
