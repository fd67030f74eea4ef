"""The Kubernetes API as plain JSON, with a deadline on every call."""

import asyncio
import os
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import aiohttp

from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.files import read_file
from gatepass.resources.base import API_VERSION, Resource

Object = dict[str, Any]

MERGE_PATCH = "application/merge-patch+json"
JSON_PATCH = "application/json-patch+json"
_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")
_DEADLINE_SECONDS = 20
_PAGE = 500


class ApiError(GatepassError):
    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status


class Kind(NamedTuple):
    api_version: str
    name: str
    plural: str

    @classmethod
    def of(cls, model: type[Resource]) -> "Kind":
        return cls(API_VERSION, model.kind, model.plural)

    def path(self, namespace: str = "", name: str = "", subresource: str = "") -> str:
        root = "apis" if "/" in self.api_version else "api"
        scope = ("namespaces", namespace) if namespace else ()
        parts = (quote(part, safe="") for part in (*scope, self.plural, name, subresource) if part)
        return f"/{root}/{self.api_version}/{'/'.join(parts)}"


CONFIG_MAP = Kind("v1", "ConfigMap", "configmaps")
EVENT = Kind("v1", "Event", "events")
NAMESPACE = Kind("v1", "Namespace", "namespaces")
POD = Kind("v1", "Pod", "pods")
SECRET = Kind("v1", "Secret", "secrets")
SERVICE = Kind("v1", "Service", "services")
DEPLOYMENT = Kind("apps/v1", "Deployment", "deployments")
LEASE = Kind("coordination.k8s.io/v1", "Lease", "leases")
NETWORK_POLICY = Kind("networking.k8s.io/v1", "NetworkPolicy", "networkpolicies")
DISRUPTION_BUDGET = Kind("policy/v1", "PodDisruptionBudget", "poddisruptionbudgets")
_ADMISSION = "admissionregistration.k8s.io/v1"
MUTATING_WEBHOOKS = Kind(
    _ADMISSION, "MutatingWebhookConfiguration", "mutatingwebhookconfigurations"
)
VALIDATING_WEBHOOKS = Kind(
    _ADMISSION, "ValidatingWebhookConfiguration", "validatingwebhookconfigurations"
)
TOKEN_REVIEW = Kind("authentication.k8s.io/v1", "TokenReview", "tokenreviews")


class Access(NamedTuple):
    server: str
    tls: ssl.SSLContext
    authorization: Callable[[], str | None]
    """Asked for each call, because tokens rotate."""
    proxy: str | None = None
    server_name: str | None = None

    @classmethod
    def in_cluster(cls) -> "Access":
        tls = ssl.create_default_context(cadata=read_file(_ACCOUNT / "ca.crt").decode())
        server = Destination(
            os.environ["KUBERNETES_SERVICE_HOST"], int(os.environ["KUBERNETES_SERVICE_PORT"])
        )
        return cls(
            f"https://{server}", tls, lambda: f"Bearer {read_file(_ACCOUNT / 'token').decode()}"
        )


class Api:
    def __init__(self, access: Access, session: aiohttp.ClientSession) -> None:
        self._access = access
        self._session = session

    async def call(
        self,
        method: str,
        path: str,
        body: object = None,
        content_type: str = "application/json",
        **query: str,
    ) -> Object:
        try:
            async with self._session.request(
                method,
                self._access.server + path,
                params=query,
                json=body,
                headers={"Content-Type": content_type, **self._credentials()},
                proxy=self._access.proxy,
                server_hostname=self._access.server_name,
                timeout=aiohttp.ClientTimeout(_DEADLINE_SECONDS),
                allow_redirects=False,
            ) as response:
                is_json = response.content_type == "application/json"
                answer: Object = await response.json() if is_json else {}
        except (aiohttp.ClientError, TimeoutError, ValueError) as error:
            why = "no answer in time" if isinstance(error, TimeoutError) else describe(error)
            raise ApiError(f"cannot reach Kubernetes: {why}") from None
        if response.status >= 300:
            raise ApiError(
                answer.get("message") or f"{method} {path}: {response.reason}", response.status
            )
        return answer

    async def find(self, kind: Kind, namespace: str, name: str) -> Object | None:
        try:
            return await self.call("GET", kind.path(namespace, name))
        except ApiError as error:
            if error.status == 404:
                return None
            raise

    async def pages(
        self, kind: Kind, namespace: str = "", **selectors: str
    ) -> AsyncIterator[Object]:
        """A list, in pages that all show one instant."""
        query = {"limit": str(_PAGE), **{name: value for name, value in selectors.items() if value}}
        while True:
            page = await self.call("GET", kind.path(namespace), **query)
            yield page
            if not (token := page["metadata"].get("continue")):
                return
            query["continue"] = token

    async def items(self, kind: Kind, namespace: str = "", **selectors: str) -> list[Object]:
        return [
            item
            async for page in self.pages(kind, namespace, **selectors)
            for item in page["items"]
        ]

    async def until_changed(
        self, kind: Kind, namespace: str, version: str, seconds: int, **selectors: str
    ) -> None:
        """Returns once the list of that `version` may be out of date, or after `seconds`."""
        query = {"watch": "true", "resourceVersion": version, "timeoutSeconds": str(seconds)}
        try:
            async with self._session.get(
                self._access.server + kind.path(namespace),
                params=query | selectors,
                headers=self._credentials(),
                proxy=self._access.proxy,
                server_hostname=self._access.server_name,
                timeout=aiohttp.ClientTimeout(seconds + _DEADLINE_SECONDS),
                allow_redirects=False,
            ) as response:
                if response.status >= 300:
                    why = f"cannot watch {kind.plural}: {response.reason}"
                    raise ApiError(why, response.status)
                await response.content.readany()
        except (aiohttp.ClientError, TimeoutError) as error:
            raise ApiError(f"cannot watch {kind.plural}: {describe(error)}") from None

    async def websocket(self, path: str, **query: str) -> aiohttp.ClientWebSocketResponse:
        try:
            async with asyncio.timeout(_DEADLINE_SECONDS):
                return await self._session.ws_connect(
                    self._access.server + path,
                    params=query,
                    protocols=["v4.channel.k8s.io"],
                    headers=self._credentials(),
                    proxy=self._access.proxy,
                    server_hostname=self._access.server_name,
                )
        except (aiohttp.ClientError, TimeoutError) as error:
            raise ApiError(f"cannot open {path}: {describe(error)}") from None

    def _credentials(self) -> dict[str, str]:
        value = self._access.authorization()
        return {"Authorization": value.strip()} if value else {}


def describe(error: Exception) -> str:
    """Never `repr`: aiohttp's would show the request's headers."""
    return str(error) or type(error).__name__


@asynccontextmanager
async def connect(access: Access) -> AsyncIterator[Api]:
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=access.tls)) as session:
        yield Api(access, session)
