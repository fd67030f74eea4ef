"""Which of a caller's grants one tunnel stands on. No I/O."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from gatepass.choices import Choices
from gatepass.permissions.decision import Deny, Verdict
from gatepass.permissions.mandates import choose
from gatepass.permissions.reasons import Reason
from gatepass.permissions.rows import PermissionRow


@dataclass(frozen=True, slots=True)
class Footing:
    """Renewal may replace a tunnel's row, but for whom it acts is settled as it opens."""

    on_behalf_of: str | None = None
    permission: str | None = None
    is_open_ended: bool = False
    """Each request in it chooses for itself."""
    scope: tuple[Sequence[str], str, str] | None = None
    opened_under: PermissionRow | None = None

    @classmethod
    def of(cls, choices: Choices, *, serves_requests: bool) -> Self:
        has_chosen = choices.on_behalf_of or choices.permission or choices.is_final
        return cls(choices.on_behalf_of, choices.permission, serves_requests and not has_chosen)

    def settled(self, row: PermissionRow) -> Self:
        return self if self.is_open_ended else replace(self, opened_under=row)

    def narrow(self, verdict: Verdict) -> Verdict:
        if isinstance(verdict, Deny) or self.is_open_ended:
            return verdict
        grants = verdict.grants
        if first := self.opened_under:
            grants = tuple(each for each in grants if _acts_as(each.row) == _acts_as(first))
        chosen = choose(grants, self.on_behalf_of, self.permission)
        if isinstance(chosen, Reason):
            own = first.permission_id if first else None
            denials = (each for each in verdict.denials if each.permission_id == own)
            return next(denials, Deny(chosen, own, verdict.claim))
        if self.scope is not None:
            likeliest, scope = chosen[0].row.permission_id, self.scope
            chosen = tuple(each for each in chosen if each.row.mandate.scopes.allows_tunnel(*scope))
            if not chosen:
                return Deny(Reason.OUT_OF_SCOPE, likeliest, verdict.claim)
        return verdict if len(chosen) == len(verdict.grants) else replace(verdict, grants=chosen)


def _acts_as(row: PermissionRow) -> tuple[str | None, str | None]:
    return row.mandate.on_behalf_of, row.mandate.root_actor
