"""Gateway: the enforcement point's settings."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Annotated

from pydantic import AfterValidator, Field, StrictBool, StrictInt, StrictStr

from gatepass.pki.certificates import DEFAULT_IDENTITY_OID, check_oid
from gatepass.resources.access import ApprovalSettings, Login
from gatepass.resources.base import Column, Fault, Labels, Model, Resource, Rule
from gatepass.resources.fields import Duration, Name, at_most
from gatepass.resources.routes import HttpListener
from gatepass.resources.signing_key import NamespaceGlob
from gatepass.resources.workload import KubernetesObject, Resources, Service

# It is part of a Service's name, which has at most 63 characters and no dots.
_MAX_NAME_LENGTH = 40
_NAME = Rule(
    Fault(("metadata", "name"), f"must have at most {_MAX_NAME_LENGTH} characters, and no dots"),
    f"size(self.metadata.name) <= {_MAX_NAME_LENGTH} && !self.metadata.name.contains('.')",
)


class AuditSettings(Model):
    strict: StrictBool = Field(
        default=False,
        description="Store each statement's record before the statement is sent on. Otherwise "
        "records follow within 200 ms.",
    )


class Quotas(Model):
    tunnels_per_namespace: StrictInt = Field(
        default=0,
        ge=0,
        le=10_000_000,
        description="How many tunnels one namespace's Permissions may hold open on each replica.",
    )
    tunnel_bytes: StrictInt = Field(
        default=0, ge=0, le=1 << 50, description="What one tunnel may carry, both ways together."
    )
    request_body_bytes: StrictInt = Field(
        default=0,
        ge=0,
        le=1 << 50,
        description="The largest request body, whatever a Backend allows.",
    )


class GatewaySpec(Model):
    replicas: StrictInt = Field(
        default=2, ge=0, le=1000, description="How many gateway pods run in a cluster."
    )
    max_staleness: Annotated[Duration, at_most("1d")] = Field(
        default=timedelta(minutes=5),
        description="How long open tunnels last while the registry is unreachable. At most `1d`.",
    )
    dial_timeout: Annotated[Duration, at_most("10m")] = Field(
        default=timedelta(seconds=10),
        description="How long to wait for a destination to accept a connection. At most `10m`.",
    )
    idle_timeout: Annotated[Duration, at_most("30d")] = Field(
        default=timedelta(hours=1),
        description="How long a tunnel may carry nothing before it is closed. At most `30d`.",
    )
    drain_timeout: Annotated[Duration, at_most("1d")] = Field(
        default=timedelta(seconds=30),
        description="How long a stopping gateway lets open tunnels finish. At most `1d`.",
    )
    identity_oid: Annotated[StrictStr, Field(max_length=128), AfterValidator(check_oid)] = Field(
        default=DEFAULT_IDENTITY_OID,
        description="The certificate extension in which a client claims its identity.",
    )
    allowed_namespaces: tuple[NamespaceGlob, ...] = Field(
        default=("*",),
        max_length=1024,
        description="The namespaces whose DBServices, Backends and policies may attach to it, "
        "as names or globs with `*`. The administrator's always may.",
    )
    http: HttpListener = Field(
        default_factory=HttpListener, description="The listener for callers from outside."
    )
    login: Login | None = Field(
        default=None, description="How people log in. Without it, nobody can."
    )
    approvals: ApprovalSettings = Field(
        default_factory=ApprovalSettings, description="How people's requests are approved."
    )
    audit: AuditSettings = Field(
        default_factory=AuditSettings, description="How inspected traffic is recorded."
    )
    quotas: Quotas = Field(
        default_factory=Quotas, description="Limits that bind every caller. 0 is none."
    )
    resources: Resources = Field(
        default_factory=lambda: Resources(requests={"cpu": "100m", "memory": "128Mi"}),
        description="The CPU and memory of each pod. Without it, each requests `100m` of CPU and "
        "`128Mi` of memory.",
    )
    node_selector: Labels = Field(
        default_factory=dict, max_length=64, description="The labels that a pod's node must have."
    )
    tolerations: tuple[KubernetesObject, ...] = Field(
        default=(), max_length=64, description="The pods' tolerations."
    )
    affinity: KubernetesObject | None = Field(default=None, description="The pods' affinity.")
    topology_spread_constraints: tuple[KubernetesObject, ...] = Field(
        default=(),
        max_length=16,
        description="How the pods are spread. When empty, they prefer different nodes.",
    )
    priority_class_name: Name | None = Field(default=None, description="The pods' PriorityClass.")
    service: Service = Field(
        default_factory=Service, description="The Service through which agents reach the pods."
    )

    @property
    def strict_audit(self) -> bool:
        return self.audit.strict


class Gateway(Resource):
    """The proxy that checks every connection. It counts only in the administrator's namespace.

    Its name has at most 40 characters, and no dots.
    """

    kind = "Gateway"
    plural = "gateways"
    short_name = "gpgw"
    columns = (
        Column("Replicas", ".spec.replicas", "integer"),
        Column("Revision", ".status.revision"),
    )
    crd_rules = (_NAME,)

    spec: GatewaySpec = Field(default_factory=GatewaySpec, description="The gateway's settings.")

    def faults(self) -> Iterator[Fault]:
        if len(self.metadata.name) > _MAX_NAME_LENGTH or "." in self.metadata.name:
            yield _NAME.fault
