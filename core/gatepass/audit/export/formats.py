"""Each format makes one line of an event."""

from gatepass.audit.export.cef import cef_line
from gatepass.audit.export.events import Event, canonical
from gatepass.audit.export.ocsf import ocsf_event


def render(event: Event, form: str) -> bytes:
    if form == "cef":
        return cef_line(event)
    if form == "hec":
        return hec_envelope(event, "json")
    return canonical(_body(event, form))


def hec_envelope(event: Event, form: str, index: str | None = None) -> bytes:
    envelope = {
        "time": event.at / 1e6,
        "source": "gatepass",
        "sourcetype": f"gatepass:{form}",
        "event": cef_line(event).decode() if form == "cef" else _body(event, form),
    }
    return canonical(envelope | ({"index": index} if index else {}))


def _body(event: Event, form: str) -> object:
    return ocsf_event(event) if form == "ocsf" else event.as_json()
