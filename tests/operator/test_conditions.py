from datetime import UTC, datetime, timedelta

import pytest

from gatepass_operator.kubernetes.conditions import ready_condition, status_document
from gatepass_operator.plan.status import Status, StatusReason

NOW = datetime(2030, 1, 1, tzinfo=UTC)
LATER = NOW + timedelta(hours=1)


@pytest.mark.parametrize("reason", StatusReason)
def test_a_status_is_stable_and_never_contradicts_itself(reason):
    status = Status(reason, "x" * 100_000)
    document = status_document({}, 3, status, NOW)
    states = {each["type"]: each["status"] for each in document["conditions"]}
    assert states in (
        [{"Ready": "True"}]
        if reason is StatusReason.IN_FORCE
        else [{"Ready": "False", "Stalled": "True"}, {"Ready": "False", "Reconciling": "True"}]
    )
    assert {each["observedGeneration"] for each in (document, *document["conditions"])} == {3}
    assert len(ready_condition(document)["message"]) <= 2000
    assert status_document(document, 3, status, LATER) == document


def test_the_time_moves_only_on_a_transition():
    pending = status_document({}, 1, Status(StatusReason.PENDING, ""), NOW)
    expired = status_document(pending, 2, Status(StatusReason.EXPIRED, ""), LATER)
    ready = status_document(expired, 3, Status(StatusReason.IN_FORCE, ""), LATER)
    assert ready_condition(expired)["lastTransitionTime"] == "2030-01-01T00:00:00Z"
    assert ready_condition(ready)["lastTransitionTime"] == "2030-01-01T01:00:00Z"
