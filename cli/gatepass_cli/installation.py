"""The installation that an administrative command works on."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from cryptography import x509

from gatepass.permissions.bundle import Bundle
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import Role
from gatepass.registry.database import Database, DatabaseRole
from gatepass_operator.plan.reports import Report
from gatepass_operator.rotation.steps import Site


class Installation(Site, Protocol):
    def database(self, role: DatabaseRole | None) -> Database:
        """None keeps the owner's rights."""

    def authorities(self) -> list[x509.Certificate]:
        """Those that are trusted, the signing one first."""

    def audit_authorities(self) -> list[x509.Certificate]:
        """Those and the retired ones, for audit chains alone."""

    def anchor(self) -> bytes | None: ...

    def issue(self, role: Role) -> Credential: ...

    async def bundle(self) -> Bundle: ...

    async def reports(self) -> Sequence[Report]: ...


@dataclass(frozen=True)
class Overview:
    """What `gatepass status` shows. It needs no database."""

    resources: Sequence[Report]
    gateways: Sequence[Mapping[str, Any]]
    """Each with its `name`, the `revision` that it should have, and its `pods`."""
    problems: Sequence[str]


def open_installation(
    state: Path | None, *, as_owner: bool = False
) -> AbstractAsyncContextManager[Installation]:
    """`as_owner` is needed for the owner's rights in Postgres, for `issue`, and for a rotation."""
    if state is None:
        from gatepass_cli.cluster.installation import open_cluster

        return open_cluster(as_owner=as_owner)
    from gatepass_cli.local.installation import open_state

    return open_state(state)
