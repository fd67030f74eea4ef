"""The enrolments and derivations that count: signed by our authority, and unexpired."""

from collections.abc import Callable, Sequence
from datetime import datetime

from cryptography import x509

from gatepass.deriving.store import read_derivations, read_ids
from gatepass.permissions.rows import Subject
from gatepass.registry.database import Connection
from gatepass_operator.authority.enrolments import (
    Enrolment,
    delete_enrolments,
    mark_planned,
    read_enrolments,
)
from gatepass_operator.plan.descendants import Derivations
from gatepass_operator.plan.planner import Enrolments


class Roster:
    def __init__(self, authorities: Sequence[x509.Certificate]) -> None:
        self._authorities = authorities
        self._verified_under = set(authorities)
        self._is_genuine: dict[Enrolment, bool] = {}
        self._current: Enrolments = {}
        self._waiting: list[Subject] = []
        self.derivations: Derivations = {}

    async def read(self, connection: Connection, now: datetime) -> None:
        """Read them again, verify those that are new, and clear away what can never count."""
        stored, trusted = await read_enrolments(connection), set(self._authorities)
        # What a retired CA vouched for is verified again.
        is_settled = self._verified_under <= trusted
        known = self._is_genuine if is_settled else {}
        self._waiting = [each.subject for each, is_planned in stored.items() if not is_planned]
        self._is_genuine = {
            each: each.not_after > now and (known.get(each) or each.is_genuine(self._authorities))
            for each in stored
        }
        if expired := [each for each in self._is_genuine if each.not_after <= now]:
            await delete_enrolments(connection, expired)
        ids = await read_ids(connection, now)
        kept = {name: each for name, each in self.derivations.items() if is_settled and name in ids}
        new = await read_derivations(connection, ids - kept.keys(), self._authorities)
        self.derivations = kept | {each.id: each for each in new}
        self._verified_under = trusted

    async def acknowledge(self, connection: Connection, written: Enrolments) -> None:
        """Tell the sidecars that wait for their first rows."""
        if served := [each for each in self._waiting if each in written.get(each.identity, ())]:
            await mark_planned(connection, served)

    def current(self, is_live: Callable[[Enrolment], bool]) -> Enrolments:
        """The same object as last time if nothing has changed, which `plan` notices at once."""
        current: dict[str, dict[Subject, datetime]] = {}
        for each, is_genuine in self._is_genuine.items():
            if is_genuine and is_live(each):
                current.setdefault(each.subject.identity, {})[each.subject] = each.not_after
        if current != self._current:
            self._current = current
        return self._current
