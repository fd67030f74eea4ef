"""What a request to an API server does, in the words of RBAC. No I/O.

It is for the audit record. The API server reads the request for itself, and RBAC decides.
"""

from typing import NamedTuple
from urllib.parse import parse_qsl, unquote

_VERBS = {"POST": "create", "GET": "get", "HEAD": "get", "PUT": "update"}
_OLD_VERBS = ("watch", "proxy")
"""These may stand in the path, before the resource."""
_OF_A_NAMESPACE = ("status", "finalize")
"""Subresources of a Namespace, which look like resources in it."""
_LONGEST_PART = 256


class Act(NamedTuple):
    """Outside the resource APIs, as for `/version`, there is only the method, in lower case."""

    verb: str
    api_group: str | None = None
    resource: str | None = None
    subresource: str | None = None
    namespace: str | None = None
    name: str | None = None

    def described(self) -> dict[str, str]:
        return {name: value for name, value in self._asdict().items() if value is not None}


def read_act(method: str, path: str, query: str) -> Act:
    """`path` is still percent-encoded."""
    match [each[:_LONGEST_PART] for each in unquote(path).strip("/").split("/")]:
        case ["api", _, *parts] if parts:
            group = ""
        case ["apis", group, _, *parts] if parts:
            pass
        case _:
            return Act(method.lower())
    verb, namespace = _VERBS.get(method, method.lower()), None
    if len(parts) > 1 and parts[0] in _OLD_VERBS:
        verb, *parts = parts
    if len(parts) > 1 and parts[0] == "namespaces":
        namespace = parts[1]
        if len(parts) > 2 and parts[2] not in _OF_A_NAMESPACE:
            parts = parts[2:]
    resource, name, subresource = (*parts, None, None)[:3]
    if name is None and verb == "get":
        verb = "watch" if _asks_to_watch(query) else "list"
    elif name is None and verb == "delete":
        verb = "deletecollection"
    return Act(verb, group, resource, None if verb == "proxy" else subresource, namespace, name)


def _asks_to_watch(query: str) -> bool:
    values = (value for name, value in parse_qsl(query, keep_blank_values=True) if name == "watch")
    return next(values, "false").lower() not in ("false", "0")
