"""The admission webhooks: validating our resources, and adding the sidecar to agents' pods.

They are served here and not by kopf, whose server answers "allowed" on a path that it does not
know. Every replica serves them, leader or not, and from no cache that could be stale.
"""

import json
from collections.abc import Awaitable, Callable

from aiohttp import web
from prometheus_client import Counter

from gatepass.errors import GatepassError
from gatepass.pki.certificates import DEFAULT_IDENTITY_OID
from gatepass.pki.trust import Trust
from gatepass.resources.fields import write_base64
from gatepass.resources.gateway import Gateway
from gatepass.resources.manifests import parse_object
from gatepass.resources.problems import format_field, printable
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import CONFIG_MAP, NAMESPACE, SERVICE, Api, Kind, Object
from gatepass_operator.kubernetes.injection import Peers, inject
from gatepass_operator.kubernetes.settings import ClusterSettings
from gatepass_operator.plan.claimants import warnings_of
from gatepass_operator.plan.claims import INSPECTION_CA
from gatepass_operator.plan.planner import DEFAULT_GATEWAY

_MAX_WARNINGS = 16  # the API server passes on 4,096 characters of them
_REVIEWS = Counter("gatepass_admissions", "Admission reviews.", ["webhook", "allowed"])


class Admission:
    def __init__(self, api: Api, settings: ClusterSettings, trust: Trust) -> None:
        self._api = api
        self._settings = settings
        self._trust = trust

    def routes(self) -> list[web.RouteDef]:
        return [_route("validate", self._validate), _route("inject", self._inject)]

    async def _validate(self, request: Object) -> Object:
        body, old = request["object"], request.get("oldObject")
        if old is not None and old.get("spec") == body.get("spec"):
            return {}  # so that an invalid one can still lose a finalizer
        metadata = {name: body["metadata"].get(name) for name in ("name", "namespace")}
        resource = parse_object({**body, "metadata": metadata})
        faults = warnings_of(resource)[:_MAX_WARNINGS]
        # The API server drops a warning that holds a control character.
        lines = (f"{format_field(field)}: {message}" for field, message in faults)
        return {"warnings": list(map(printable, lines))}

    async def _inject(self, request: Object) -> Object:
        pod, settings = request["object"], self._settings
        namespace = await self._api.call("GET", NAMESPACE.path("", request["namespace"]))
        notes = namespace["metadata"].get("annotations", {}) | pod["metadata"].get(
            "annotations", {}
        )
        peers = await self._peers(notes.get(names.GATEWAY_LABEL, DEFAULT_GATEWAY))
        patch = inject(pod, request["namespace"], notes, peers, settings)
        return {"patchType": "JSONPatch", "patch": write_base64(json.dumps(patch).encode())}

    async def _peers(self, gateway: str) -> Peers:
        namespace, service_name = self._settings.namespace, names.gateway_name(gateway)
        service = await self._api.find(SERVICE, namespace, service_name)
        resource = service and await self._api.find(Kind.of(Gateway), namespace, gateway)
        if service is None or resource is None:
            raise GatepassError(f"there is no Gateway {gateway!r} with a Service in {namespace}")
        authority = await self._api.call("GET", SERVICE.path(namespace, names.AUTHORITY))
        inspection = await self._api.call("GET", CONFIG_MAP.path(namespace, INSPECTION_CA))
        return Peers(
            gateway_address=service["spec"]["clusterIP"],
            gateway_name=names.service_host(service_name, namespace),
            authority_address=authority["spec"]["clusterIP"],
            authority_name=names.service_host(names.AUTHORITY, namespace),
            identity_oid=resource.get("spec", {}).get("identityOid", DEFAULT_IDENTITY_OID),
            ca_pem=self._trust.pem.decode(),
            inspection_ca_pem=inspection["data"]["ca.pem"],
        )


def _route(name: str, decide: Callable[[Object], Awaitable[Object]]) -> web.RouteDef:
    async def review(http: web.Request) -> web.Response:
        try:
            request = (await http.json())["request"]
            response = {"uid": request["uid"], "allowed": False}
            try:
                response |= {**await decide(request), "allowed": True}
            except GatepassError as error:
                response["status"] = {"code": 400, "message": str(error)}
        except (ValueError, KeyError, TypeError, AttributeError):
            raise web.HTTPBadRequest(text="not an AdmissionReview") from None
        _REVIEWS.labels(name, str(response["allowed"]).lower()).inc()
        return web.json_response(
            {"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response}
        )

    return web.post(f"/{name}", review)
