"""The Open Cybersecurity Schema Framework. An event's name chooses its class."""

from collections.abc import Callable
from typing import Any

from gatepass import __version__
from gatepass.audit.export.events import Endpoint, Event, Outcome

VERSION = "1.3.0"

_Attributes = dict[str, Any]
_UNKNOWN = {"name": "unknown"}
"""For an object that a class requires, and the record does not have."""
_OTHER = 99
_LONGEST_STRING = 65535
_LONGEST_ADDRESS = 40
_SEVERITIES = {1: "Informational", 2: "Low", 3: "Medium", 4: "High"}
_METHODS = "CONNECT", "DELETE", "GET", "HEAD", "OPTIONS", "POST", "PUT", "TRACE"
_VERBS = {"create": 1, "get": 2, "list": 2, "watch": 2, "update": 3, "patch": 3, "delete": 4}
_CHANGES = {
    **dict.fromkeys(("created", "issued", "signed", "requested"), 1),
    **dict.fromkeys(("applied", "configured", "labelled", "renewed", "planned", "served"), 3),
    **dict.fromkeys(("withdrawn", "revoked", "retired", "pruned"), 4),
}


def ocsf_event(event: Event) -> _Attributes:
    uid, name, describe = _class_of(event)
    own, outcome = describe(event), event.outcome
    common = {
        "category_uid": uid // 1000,
        "class_uid": uid,
        "class_name": name,
        "type_uid": uid * 100 + own["activity_id"],
        "activity_name": event.name if own["activity_id"] == _OTHER else None,
        "time": event.at // 1000,
        "severity_id": outcome.ocsf_severity,
        "severity": _SEVERITIES[outcome.ocsf_severity],
        "status_id": 1 if outcome is Outcome.SUCCESS else 2,
        "status_code": event.reason,
        "status_detail": event.text("explanation", "detail"),
        "duration": event.count("duration_ms"),
        "metadata": {
            "version": VERSION,
            "uid": event.id,
            "event_code": event.name,
            "correlation_uid": event.text("tunnel", "record", "request"),
            "profiles": _profiles(uid) or None,
            "product": {"name": "Gatepass", "vendor_name": "Gatepass", "version": __version__},
        },
    }
    return _tidy(common | own) | {"unmapped": event.details}


def _class_of(event: Event) -> tuple[int, str, Callable[[Event], _Attributes]]:
    name = event.name
    if name.startswith("session."):
        return 3002, "Authentication", _session
    if name.startswith("grant."):
        return 3003, "Authorize Session", _grant
    if name.startswith(("tunnel.", "tunnel_")):
        return 4001, "Network Activity", _tunnel
    if name.startswith("mcp.") or isinstance(event.details.get("kubernetes"), dict):
        return 6003, "API Activity", _call
    if name.startswith("proxy_http_"):
        return 4002, "HTTP Activity", _request
    if name.startswith("db_"):
        return 6005, "Datastore Activity", _statement
    if name.partition(".")[0] in _MANAGED:
        return 3004, "Entity Management", _change
    return 0, "Base Event", lambda _: {"activity_id": _OTHER}


_MANAGED = frozenset(
    {"approval", "audit", "ca", "certificate", "claim", "connector", "derivation", "enrolment"}
    | {"key", "node", "permission", "policy", "registry", "route", "token"}
)


def _profiles(uid: int) -> list[str]:
    """`host` gives a class its `actor`, and `security_control` its `action_id`."""
    has_action = uid in (4001, 4002, 6005)
    return ["host"] * (3000 < uid < 5000) + ["security_control"] * has_action


def _session(event: Event) -> _Attributes:
    return {
        "activity_id": 2 if event.name == "session.ended" else 1,
        "user": _user(event),
        "service": {"name": event.text("gateway") or "gatepass"},
        "src_endpoint": _endpoint(event.source),
    }


def _grant(event: Event) -> _Attributes:
    return {"activity_id": 1, "user": _user(event), "privileges": [event.resource or "unknown"]}


def _tunnel(event: Event) -> _Attributes:
    activity = {Outcome.DENIED: 5, Outcome.FAILURE: 4}.get(event.outcome, 1)
    traffic = {
        "bytes_out": event.count("bytes_client_to_dest"),
        "bytes_in": event.count("bytes_dest_to_client"),
    }
    own = {"activity_id": 2 if event.name.endswith("closed") else activity}
    return own | _parties(event) | _action(event) | {"traffic": _tidy(traffic) or None}


def _request(event: Event) -> _Attributes:
    method, path = event.text("method"), event.text("path")
    is_known = method in _METHODS
    return {
        "activity_id": _METHODS.index(method) + 1 if is_known else _OTHER,
        "http_request": {
            "http_method": method if is_known else None,
            "url": {"path": path} if path else None,
        },
        "http_response": {"code": event.count("status") or 0},
        **_parties(event),
        **_action(event),
    }


def _call(event: Event) -> _Attributes:
    facts = event.details.get("mcp") or event.details.get("kubernetes")
    call = Event(event.id, event.at, event.name, facts if isinstance(facts, dict) else {})
    operation = call.text("method", "verb") or event.name
    target = {"name": call.text("tool", "prompt", "name", "resource")}
    return {
        "activity_id": _VERBS.get(call.text("verb") or "", _OTHER),
        "api": {"operation": operation, "service": {"name": event.resource or "unknown"}},
        "resources": [target] if target["name"] else None,
        **_parties(event),
    }


def _statement(event: Event) -> _Attributes:
    activity = 3 if event.name in ("db_connection", "db_handshake_fail") else _OTHER
    statement = event.text("statement")
    return {
        "activity_id": 4 if event.name.startswith("db_statement") else activity,
        "database": {"name": event.text("database") or event.resource or "unknown", "type_id": 1},
        "query_info": {"uid": event.id, "query_string": statement} if statement else None,
        **_parties(event),
        **_action(event),
    }


def _change(event: Event) -> _Attributes:
    kind, _, verb = event.name.partition(".")
    name = event.resource or event.text("key_id", "instance", "identity", "gateway") or kind
    return {
        "activity_id": _CHANGES.get(verb, _OTHER),
        "entity": {"name": name, "type": kind},
        "actor": {"user": {"name": by}} if (by := event.text("by", "requester")) else None,
    }


def _action(event: Event) -> _Attributes:
    is_denied = event.outcome in (Outcome.DENIED, Outcome.ALARM)
    return {"action_id": 2 if is_denied else 1 if event.outcome is Outcome.SUCCESS else 0}


def _parties(event: Event) -> _Attributes:
    return {
        "actor": {"user": _user(event)},
        "src_endpoint": _endpoint(event.source) or _UNKNOWN,
        "dst_endpoint": _endpoint(event.destination) or {"name": event.resource or "unknown"},
    }


def _user(event: Event) -> _Attributes:
    return {"name": event.actor} if event.actor else _UNKNOWN


def _endpoint(end: Endpoint | None) -> _Attributes | None:
    """A caller may ask for any name, and `hostname` takes only those that DNS would."""
    if end is None:
        return None
    is_ip = end.is_address and len(end.host) <= _LONGEST_ADDRESS
    return {"ip" if is_ip else "name": end.host, "port": end.port}


def _tidy(attributes: _Attributes) -> _Attributes:
    return {key: _bounded(value) for key, value in attributes.items() if value is not None}


def _bounded(value: object) -> object:
    if isinstance(value, dict):
        return _tidy(value)
    if isinstance(value, list):
        return [*map(_bounded, value)]
    return value[:_LONGEST_STRING] if isinstance(value, str) else value
