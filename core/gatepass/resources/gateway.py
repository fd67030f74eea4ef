"""Gateway: the enforcement point's settings."""

from datetime import timedelta
from typing import Annotated

from pydantic import AfterValidator, Field, StrictInt, StrictStr

from gatepass.pki.certificates import DEFAULT_IDENTITY_OID, check_oid
from gatepass.resources.base import Model, Resource
from gatepass.resources.fields import Duration, at_most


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


class Gateway(Resource):
    """The proxy that checks every connection. It counts only in the administrator's namespace."""

    kind = "Gateway"
    plural = "gateways"

    spec: GatewaySpec = Field(default_factory=GatewaySpec, description="The gateway's settings.")
