"""What one Gateway's replicas are to have. No I/O."""

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

from gatepass.permissions.bundle import Bundle
from gatepass.permissions.secrets import ClaimSecrets, GatewaySecrets
from gatepass.resources.base import Ref

SECRET_BYTES = 1_000_000  # a Secret holds 1 MiB


class Revisions(NamedTuple):
    bundle: str
    secrets: str


@dataclass(frozen=True)
class Delivery:
    bundle: Bundle
    secrets: GatewaySecrets
    left_out: frozenset[Ref]
    """The claims whose secrets found no room. The gateway refuses their connections."""

    @classmethod
    def of(cls, bundle: Bundle, secrets: GatewaySecrets, admin_namespace: str) -> Self:
        if len(secrets.as_json) <= SECRET_BYTES:
            return cls(bundle, secrets, frozenset())
        rest = {"routes_certificate": secrets.routes_certificate, "salt": secrets.salt}
        room = SECRET_BYTES - len(json.dumps(rest))
        kept = _fitting(secrets.claims, admin_namespace, room)
        left_out = frozenset(map(_ref_of, secrets.claims.keys() - kept.keys()))
        return cls(bundle, GatewaySecrets(format=1, claims=kept, **rest), left_out)

    @property
    def revisions(self) -> Revisions:
        return Revisions(self.bundle.revision, self.secrets.revision)


def _fitting(
    claims: Mapping[str, ClaimSecrets], admin_namespace: str, room: int
) -> dict[str, ClaimSecrets]:
    """The administrator's, and then equal shares: no tenant can crowd out a smaller one."""
    sizes, ranks, used = {}, {}, Counter[str]()
    for key, claim in claims.items():
        namespace = _ref_of(key).namespace
        sizes[key] = len(GatewaySecrets(format=1, claims={key: claim}).as_json)
        used[namespace] += sizes[key]
        ranks[key] = namespace != admin_namespace, used[namespace]
    kept = {}
    for key in sorted(claims, key=ranks.__getitem__):
        if (room := room - sizes[key]) < 0:
            break
        kept[key] = claims[key]
    return kept


def _ref_of(claim_key: str) -> Ref:
    kind, _, name = claim_key.partition(" ")
    return Ref(kind, *name.split("/"))
