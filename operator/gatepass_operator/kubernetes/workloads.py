"""The objects that a Gateway, and a namespace of agents, turn into. Nothing here calls the API."""

import json
import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import jinja2
import yaml

from gatepass.errors import GatepassError
from gatepass.permissions.packing import pack
from gatepass.permissions.secrets import SECRETS_FILE, GatewaySecrets
from gatepass.resources.base import API_VERSION
from gatepass.resources.fields import write_base64
from gatepass.resources.gateway import Gateway
from gatepass.resources.urls import DEFAULT_PORTS
from gatepass.resources.workload import Exposure
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import (
    CONFIG_MAP,
    DEPLOYMENT,
    DISRUPTION_BUDGET,
    NETWORK_POLICY,
    SECRET,
    SERVICE,
    Kind,
    Object,
)
from gatepass_operator.kubernetes.settings import ClusterSettings

CREDENTIAL = "gateway.key"
MAX_PARTS = 8
_PART_BYTES = 900_000  # a ConfigMap holds 1 MiB
_LEAVE_SECONDS = 5
_LAST_WORDS_SECONDS = 10


def _as_yaml(value: object) -> str:
    """JSON is YAML too, except that it writes some characters as surrogate pairs."""
    text = yaml.safe_dump(
        [json.loads(json.dumps(value))], default_flow_style=True, default_style='"', width=math.inf
    )
    return text.strip()[1:-1]


# Every `{{ value }}` comes out as one quoted YAML value, so a user's text can never be structure.
_TEMPLATES = jinja2.Environment(  # noqa: S701 (it is not HTML)
    loader=jinja2.PackageLoader(__package__),
    finalize=_as_yaml,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
)


def managed(kind: Kind, namespace: str, name: str, **parts: object) -> Object:
    metadata = {"namespace": namespace, "name": name, "labels": dict(names.MANAGED_BY)}
    return {"apiVersion": kind.api_version, "kind": kind.name, "metadata": metadata, **parts}


def egress_policy(namespace: str, settings: ClusterSettings) -> Object:
    return managed(
        NETWORK_POLICY, namespace, names.EGRESS_POLICY, **_render(NETWORK_POLICY, settings)
    )


class Workload:
    """The children of one Gateway."""

    def __init__(self, gateway: Gateway, settings: ClusterSettings) -> None:
        self.gateway = gateway
        self.name = names.gateway_name(gateway.metadata.name)
        self._secrets_name = f"{self.name}.secrets"
        self._settings = settings
        self._selector = {names.ROLE_LABEL: "gateway", names.GATEWAY_LABEL: gateway.metadata.name}
        tunnel = {"name": "tunnel", "port": names.TLS_PORT, "targetPort": "tunnel"}
        self.service = self._service(self.name, gateway.spec.service, tunnel)
        self.routes_service_name = names.routes_service_name(gateway.metadata.name)
        self.routes_service = self._routes_service() if gateway.spec.http.routes else None
        self.deployment = self._rendered(DEPLOYMENT)
        self.disruption_budget = self._rendered(DISRUPTION_BUDGET)

    @property
    def hosts(self) -> list[str]:
        """The names that its certificate is for."""
        inside = names.service_host(self.name, self._settings.namespace)
        return [
            inside,
            f"{inside}.{self._settings.cluster_domain}",
            *self.gateway.spec.service.hosts,
        ]

    @property
    def part_names(self) -> list[str]:
        # A Gateway's name has no dots, so these belong to no other.
        return [self.name, *(f"{self.name}.{index}" for index in range(1, MAX_PARTS))]

    def secret(self, credential: bytes) -> Object:
        return self._secret(self.name, CREDENTIAL, credential)

    def claims_secret(self, secrets: GatewaySecrets) -> Object:
        """Apart from the credential, so that neither waits for the other to be issued."""
        return self._secret(self._secrets_name, SECRETS_FILE, secrets.as_json)

    def config_maps(self, bundle: bytes) -> list[Object]:
        parts = _packed(bundle)
        if len(parts) > MAX_PARTS:
            raise GatepassError(
                f"the bundle is over {MAX_PARTS * _PART_BYTES:,} bytes when compressed"
            )
        return [
            self._child(
                CONFIG_MAP,
                name,
                binaryData={file: write_base64(data) for file, data in files.items()},
            )
            for name, files in zip(self.part_names, parts, strict=False)
        ]

    def _secret(self, name: str, file: str, contents: bytes) -> Object:
        return self._child(SECRET, name, type="Opaque", data={file: write_base64(contents)})

    def _routes_service(self) -> Object:
        listener = self.gateway.spec.http
        scheme = "https" if listener.certificate_ref else "http"
        port = {"name": scheme, "port": DEFAULT_PORTS[scheme], "targetPort": "http"}
        return self._service(self.routes_service_name, listener.service, port)

    def _service(self, name: str, exposure: Exposure, port: Object) -> Object:
        values = {"type": exposure.type, "selector": self._selector, "port": port}
        service = self._child(SERVICE, name, **_render(SERVICE, self._settings, **values))
        service["metadata"]["annotations"] = dict(exposure.annotations)
        return service

    def _rendered(self, kind: Kind) -> Object:
        drain = math.ceil(self.gateway.spec.drain_timeout.total_seconds())
        authority = names.service_host(names.AUTHORITY, self._settings.namespace)
        parts = _render(
            kind,
            self._settings,
            name=self.name,
            spec=self.gateway.document()["spec"],
            authority=f"{authority}.{self._settings.cluster_domain}:{names.TLS_PORT}",
            selector=self._selector,
            pod_labels={"app.kubernetes.io/name": "gatepass", **self._selector},
            pull_secrets=[{"name": each} for each in self._settings.image_pull_secrets],
            parts=self.part_names,
            secrets_name=self._secrets_name,
            leave_seconds=_LEAVE_SECONDS,
            grace_seconds=_LEAVE_SECONDS + drain + _LAST_WORDS_SECONDS,
        )
        return self._child(kind, self.name, **parts)

    def _child(self, kind: Kind, name: str, **parts: object) -> Object:
        child, owner = managed(kind, self._settings.namespace, name, **parts), self.gateway.metadata
        child["metadata"]["labels"] |= self._selector
        child["metadata"]["ownerReferences"] = [
            {
                "apiVersion": API_VERSION,
                "kind": Gateway.kind,
                "name": owner.name,
                "uid": owner.uid,
                "controller": True,
            }
        ]
        return child


@lru_cache(maxsize=4)
def _packed(bundle: bytes) -> list[Mapping[str, bytes]]:
    return pack(bundle, _PART_BYTES)


def _render(kind: Kind, settings: ClusterSettings, **values: Any) -> Object:
    template = _TEMPLATES.get_template(f"{kind.name.lower()}.yaml.j2")
    rendered: Object = yaml.safe_load(template.render(names=names, settings=settings, **values))
    return rendered
