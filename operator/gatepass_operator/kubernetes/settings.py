"""What the chart tells the operator, as one JSON file."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, ValidationError

from gatepass.errors import GatepassError
from gatepass.files import read_file
from gatepass.resources.base import Model
from gatepass.resources.fields import Duration, NamespaceName
from gatepass_operator.plan.leases import check_lease

Mode = Literal["resolver", "transparent"]


class ClusterSettings(Model):
    namespace: NamespaceName
    image: str
    image_pull_policy: str = "IfNotPresent"
    image_pull_secrets: tuple[str, ...] = ()
    cluster_domain: str = "cluster.local"
    lease: Annotated[Duration, AfterValidator(check_lease)]
    otlp_endpoint: str | None = None
    injection_mode: Mode = "resolver"
    allow_unenforced_network_policy: bool = False
    sidecar_resources: dict[str, Any] = Field(default_factory=dict)


def load_settings(path: Path) -> ClusterSettings:
    try:
        return ClusterSettings.model_validate_json(read_file(path))
    except ValidationError as invalid:
        first = invalid.errors()[0]
        raise GatepassError(f"{path}: {'.'.join(map(str, first['loc']))}: {first['msg']}") from None
