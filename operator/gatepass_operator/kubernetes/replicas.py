"""Finding out what each gateway pod has loaded, and hurrying those that are behind."""

import asyncio
import secrets
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import aiohttp

from gatepass.destinations import Destination
from gatepass.permissions.secrets import NO_SECRETS
from gatepass.resources.base import GROUP
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import MERGE_PATCH, POD, Api, ApiError
from gatepass_operator.kubernetes.delivery import Revisions
from gatepass_operator.kubernetes.objects import Pod

_NUDGE_ANNOTATION = f"{GROUP}/refresh"
_DEADLINE = aiohttp.ClientTimeout(1.5)
_FIRST_NUDGE_AGAIN_SECONDS = 1.0
_LAST_NUDGE_AGAIN_SECONDS = 30.0


@dataclass(frozen=True)
class Replica:
    name: str
    pod: Pod
    loaded: Revisions | None
    """None if it does not answer."""

    @property
    def may_serve(self) -> bool:
        return not self.pod.is_leaving and (self.pod.is_ready or self.loaded is not None)


@dataclass
class _Nudge:
    wanted: Revisions
    again_at: float = 0.0
    pause: float = _FIRST_NUDGE_AGAIN_SECONDS


class Replicas:
    """The pods of one Gateway."""

    def __init__(self, api: Api, session: aiohttp.ClientSession, namespace: str) -> None:
        self._api = api
        self._session = session
        self._namespace = namespace
        self._nudges: dict[str, _Nudge] = {}

    async def refresh(self, pods: Mapping[str, Pod], wanted: Revisions) -> list[Replica]:
        self._nudges = {name: each for name, each in self._nudges.items() if name in pods}
        return await asyncio.gather(
            *(self._refresh(name, pods[name], wanted) for name in sorted(pods))
        )

    async def hurry(self, pods: Iterable[str]) -> None:
        """For a new certificate, which no revision shows."""
        await asyncio.gather(*(self._touch(name, "certificate") for name in pods))

    async def _refresh(self, name: str, pod: Pod, wanted: Revisions) -> Replica:
        loaded = await self._ask(pod.address) if pod.address else None
        if loaded != wanted and (loaded or pod.is_ready):
            await self._nudge(name, wanted)
        return Replica(name, pod, loaded)

    async def _ask(self, address: str) -> Revisions | None:
        url = f"http://{Destination(address, names.HEALTH_PORT)}/revision"
        with suppress(aiohttp.ClientError, TimeoutError):
            if bundle := await self._read(url):
                # A replica of a release that takes no secrets has no such path.
                return Revisions(bundle, await self._read(f"{url}/secrets") or NO_SECRETS.revision)
        return None

    async def _read(self, url: str) -> str | None:
        async with self._session.get(url, timeout=_DEADLINE, allow_redirects=False) as answer:
            if answer.status != 200:
                return None
            return (await answer.content.read(64)).decode(errors="replace").strip()

    async def _nudge(self, name: str, wanted: Revisions) -> None:
        """Left alone, the kubelet takes a minute. Any change to the pod makes it look now."""
        nudge = self._nudges.get(name)
        if nudge is None or nudge.wanted != wanted:
            nudge = self._nudges[name] = _Nudge(wanted)
        if time.monotonic() < nudge.again_at:
            return
        nudge.again_at = time.monotonic() + nudge.pause
        nudge.pause = min(nudge.pause * 1.5, _LAST_NUDGE_AGAIN_SECONDS)
        await self._touch(name, wanted.bundle)

    async def _touch(self, name: str, reason: str) -> None:
        note = f"{reason}-{secrets.token_hex(2)}"
        patch = {"metadata": {"annotations": {_NUDGE_ANNOTATION: note}}}
        with suppress(ApiError):
            await self._api.call("PATCH", POD.path(self._namespace, name), patch, MERGE_PATCH)
