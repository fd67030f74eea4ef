"""The names, labels and ports that the chart, the operator and injected pods agree on.

A cluster holds one installation, so they do not depend on the release's name.
"""

from gatepass.resources.base import GROUP

INJECT_LABEL = f"{GROUP}/inject"
"""On a namespace, with the value `enabled`."""
ROLE_LABEL = f"{GROUP}/role"
"""On a pod: `agent`, `connector`, `gateway`, `authority`, `operator` or `postgres`."""
GATEWAY_LABEL = f"{GROUP}/gateway"
"""On a Gateway's children, its name. As an annotation, the Gateway that an agent uses."""
MODE_ANNOTATION = f"{GROUP}/mode"
TRUST_ANNOTATION = f"{GROUP}/ca-variables"
MANAGED_BY = {"app.kubernetes.io/managed-by": "gatepass"}

OPERATOR = "gatepass-operator"
"""Its Deployment, Service, ServiceAccount and Lease."""
AUTHORITY = "gatepass-authority"
POSTGRES = "gatepass-postgres"
WEBHOOKS = "gatepass"
"""Both webhook configurations."""
EGRESS_POLICY = "gatepass-egress"

CA = "gatepass-ca"
"""A Secret with `ca.key` for the authority, and a ConfigMap with `ca.pem` for everyone."""
CREDENTIALS = "gatepass-credentials"
"""The operator may read a Secret of this name in any namespace."""
DATABASE = "gatepass-database"
"""A Secret with the URLs `control`, `gateway` and `auditor`."""
DATABASE_OWNER = "gatepass-database-owner"
"""A Secret with the owner's `url`, for the bundled Postgres."""
DATABASE_CA = "gatepass-database-ca"
"""An optional ConfigMap of the administrator's, for the URLs' `sslrootcert`."""
REVOCATIONS = "gatepass-revocations"
ANCHOR = "gatepass-audit-anchor"
ANCHOR_FILE = "anchor.jsonl"

TLS_PORT = 8443
"""Tunnels on a gateway, enrolment on the authority, admission on the operator."""
HEALTH_PORT = 9090
HTTP_PORT = 8080
"""A gateway's listener for callers from outside. Agents' NetworkPolicy leaves it out."""
TOKEN_AUDIENCE = "gatepass"  # noqa: S105


def gateway_name(name: str) -> str:
    """Of a Gateway's Deployment, Service, ConfigMap, Secret and PodDisruptionBudget."""
    return f"gatepass-gateway-{name}"


def routes_service_name(gateway: str) -> str:
    """It differs by its prefix: with a suffix, it could be another Gateway's own name."""
    return f"gatepass-http-{gateway}"


def service_host(service: str, namespace: str) -> str:
    return f"{service}.{namespace}.svc"
