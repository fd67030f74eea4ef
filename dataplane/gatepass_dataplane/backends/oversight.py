"""What the AccessPolicies say of each request to a Backend. No I/O."""

from datetime import datetime

from gatepass.access.judging import Ruling
from gatepass.permissions.principals import principal_of
from gatepass.permissions.reasons import Reason as Denial
from gatepass.permissions.rows import PermissionRow
from gatepass.times import utc_now
from gatepass_dataplane.backends.asks import Ask
from gatepass_dataplane.gateway.terms import TermsBook
from gatepass_dataplane.http.problems import ProblemError
from gatepass_dataplane.http.reasons import Reason


class Oversight:
    """For one Backend, by whichever bundle is the latest."""

    def __init__(self, book: TermsBook, key: str) -> None:
        self._book, self._key = book, key

    def check(self, row: PermissionRow, ask: Ask) -> datetime | None:
        """Raises `ProblemError`, or returns when the answer may next change by the clock alone.

        As with a Backend's own rules, it must hold however the upstream reads the request.
        """
        bundle = self._book.bundle
        if bundle.access is None and row.mandate.resource is None:
            return None
        if bundle.access is None or (resource := bundle.access.resources.get(self._key)) is None:
            raise Reason.NOT_PERMITTED.problem(Denial.NOT_PERMITTED.advice)
        judge, who = bundle.judge, principal_of(row)
        if not judge.binds(who, resource):
            return None
        now, deadlines = utc_now(), []
        for method in ask.methods:
            for path in ask.path.readings:
                ruling = judge.request(who, resource, method.decode("latin-1"), path, now)
                if not ruling.allowed:
                    raise _refusal(ruling)
                deadlines.append(ruling.until)
        return min(filter(None, deadlines), default=None)


def _refusal(ruling: Ruling) -> ProblemError:
    denial = ruling.reason or Denial.NOT_PERMITTED
    return Reason[denial.name].problem(denial.advice, policies=ruling.policies)
