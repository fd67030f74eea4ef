"""Pods as the API server would store them, with the patch applied by another's library."""

import json

import jsonpatch

from gatepass.pki.certificates import DEFAULT_IDENTITY_OID
from gatepass_operator.kubernetes.injection import Peers, inject
from gatepass_operator.kubernetes.settings import ClusterSettings

PEERS = Peers(
    gateway_address="10.96.0.10",
    gateway_name="gatepass-gateway-default.gatepass-system.svc",
    authority_address="10.96.0.20",
    authority_name="gatepass-authority.gatepass-system.svc",
    identity_oid=DEFAULT_IDENTITY_OID,
    ca_pem="the CA",
    inspection_ca_pem="the inspection CA",
)


def pod_with(container=None, **spec):
    agent = {"name": "agent", "image": "agent:1", **(container or {})}
    return {"metadata": {"generateName": "agent-"}, "spec": {"containers": [agent], **spec}}


def injected(pod, mode="resolver", peers=PEERS, ca_variables=None, **values):
    values = {"namespace": "gatepass-system", "image": "gatepass:1", "lease": "5m", **values}
    settings = ClusterSettings.model_validate_json(json.dumps(values))
    notes = {"gatepass.dev/mode": mode}
    if ca_variables:
        notes["gatepass.dev/ca-variables"] = ca_variables
    return jsonpatch.apply_patch(pod, json.dumps(inject(pod, "agents", notes, peers, settings)))


def environment(container):
    return {variable["name"]: variable["value"] for variable in container.get("env", ())}
