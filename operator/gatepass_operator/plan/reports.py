"""One line of `gatepass status`."""

from dataclasses import dataclass
from typing import Self

from gatepass.resources.base import Ref, Resource
from gatepass.resources.permission import Permission
from gatepass_operator.plan.status import Status
from gatepass_operator.plan.tenancy import identity_of


@dataclass(frozen=True)
class Report:
    kind: str
    namespace: str
    name: str
    ready: bool
    reason: str
    message: str
    identity: str | None = None
    destinations: tuple[str, ...] = ()

    @classmethod
    def of(cls, ref: Ref, resource: Resource | None, status: Status) -> Self:
        common = *ref, status.is_ready, status.reason.value, status.message
        if not isinstance(resource, Permission):
            return cls(*common)
        return cls(*common, identity_of(resource), tuple(map(str, resource.spec.destinations)))

    @property
    def ref(self) -> Ref:
        return Ref(self.kind, self.namespace, self.name)
