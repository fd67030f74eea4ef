"""A status as Kubernetes' tools read it. The same facts always give the same status."""

from datetime import datetime

from gatepass.resources.fields import write_time
from gatepass_operator.kubernetes.api import Object
from gatepass_operator.plan.status import Status, StatusReason

# These pass by themselves. For any other fault, a person has to act.
_PASSING = {StatusReason.PENDING, StatusReason.NOT_YET_VALID}
_MAX_MESSAGE = 2000


def ready_condition(status: Object) -> Object:
    return next((each for each in status.get("conditions", ()) if each.get("type") == "Ready"), {})


def status_document(current: Object, generation: int, status: Status, now: datetime) -> Object:
    states = {"Ready": str(status.is_ready)}
    if not status.is_ready:
        states["Reconciling" if status.reason in _PASSING else "Stalled"] = "True"
    # Whoever may write a status can leave out any field.
    since = {
        (each.get("type"), each.get("status")): each.get("lastTransitionTime")
        for each in current.get("conditions", ())
    }
    conditions = [
        {
            "type": kind,
            "status": state,
            "reason": status.reason.value,
            "message": status.message[:_MAX_MESSAGE],
            "observedGeneration": generation,
            "lastTransitionTime": since.get((kind, state))
            or write_time(now.replace(microsecond=0)),
        }
        for kind, state in states.items()
    ]
    return {"observedGeneration": generation, "conditions": conditions}
