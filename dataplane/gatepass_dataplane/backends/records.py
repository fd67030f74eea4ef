"""The audit events of requests, and the fields that they share. No I/O."""

from json.encoder import encode_basestring_ascii as quoted

from gatepass_dataplane.http.exchanges import Request
from gatepass_dataplane.http.problems import ProblemError

ROUTED, FAILED, STREAM_CLOSED = "proxy_http_routed", "proxy_http_failed", "proxy_http_stream_closed"
OPENED, OPEN_FAILED, CLOSED = "tunnel_opened", "tunnel_open_failed", "tunnel_closed"
"""In their place, for a Backend of kind `ws`."""
MAX_QUOTED = 1024

_RECORDED = {"instance", "upstream_status", "policies"}


def about(request: Request, path: bytes, hint: str | None) -> str:
    """Members of a JSON object. The query is left out: callers put secrets there."""
    method = quoted(request.method[:MAX_QUOTED].decode("latin-1"))
    host = quoted(request.authority[:MAX_QUOTED].decode("latin-1"))
    text = f'"method":{method},"host":{host},"path":{quoted(path.decode("latin-1"))}'
    if hint or request.is_websocket:
        text += f',"remote_hint":{quoted(hint) if hint else "null"}'
    return text


def why(problem: ProblemError) -> dict[str, object]:
    said = {"error_kind": problem.kind, "reason": problem.reason, "explanation": problem.detail}
    return {**said, **{name: problem.members[name] for name in _RECORDED & problem.members.keys()}}
