"""A server's response on its way back, less what its caller may not use. No I/O.

Messages are filtered by their shape, whatever was asked. A list can also arrive on a resumed
stream, or on that of another request with the same id.
"""

import json
from collections.abc import Callable
from dataclasses import replace

from gatepass.mcp import wire
from gatepass.mcp.framing import MAX_MESSAGE_BYTES, Event, Events, TooLargeError
from gatepass.mcp.wire import Json, RequestId
from gatepass.resources.mcp import ItemKind
from gatepass_dataplane.http.heads import Response
from gatepass_dataplane.http.reasons import Reason
from gatepass_dataplane.mcp.messages import MAX_NAME_LENGTH, Item
from gatepass_dataplane.postgres.budget import Budget

MAX_LISTED = 4096
"""In one page of a list, since each is judged."""
BUDGET = Budget(256 << 20)
"""For all the messages that have partly arrived."""

_LISTS: dict[str, tuple[ItemKind, str]] = {
    "tools": ("tool", "name"),
    "prompts": ("prompt", "name"),
    "resources": ("resource", "uri"),
    "resourceTemplates": ("resource", "uriTemplate"),
}
_DROPPED = {wire.SESSION_HEADER, b"cache-control", b"etag", b"content-digest", b"repr-digest"}


class Allowance:
    """One reader's share of the budget. One tenant's servers get no more than half."""

    def __init__(self, backend: str) -> None:
        self._namespace, self._held = backend.partition("/")[0], 0

    def hold(self, size: int) -> None:
        if size > self._held and not BUDGET.has(self._namespace, size - self._held):
            raise Reason.BUFFERS_FULL.problem("the gateway holds too many replies; try again")
        BUDGET.charge(self._namespace, size - self._held)
        self._held = size


class Replies:
    """The `Rewriter` of one exchange. A stream is held back by no more than its current event."""

    def __init__(
        self,
        request: RequestId | None,
        shows: Callable[[Item], bool],
        ticket_for: Callable[[bytes], bytes | None],
        allowance: Allowance,
    ) -> None:
        self.outcome: str | None = None
        """What the request came to: `result`, `tool_error`, `input_required` or `error`."""
        self.hidden = 0
        self._request, self._shows, self._ticket_for = request, shows, ticket_for
        self._head: Response | None = None
        self._events: Events | None = None
        self._body = bytearray()
        self._allowance = allowance

    def __call__(
        self, head: Response | None, content: bytes, is_last: bool
    ) -> tuple[Response | None, bytes] | None:
        head = head and self._begin(head)
        try:
            if self._events is None:
                return self._gather(content, is_last)
            events = self._events.feed(content)
        except TooLargeError as error:
            raise Reason.RESPONSE_TOO_LARGE.problem(str(error)) from None
        self._allowance.hold(self._events.held)
        return head, b"".join(self._event(event).encode() for event in events)

    def close(self) -> None:
        self._allowance.hold(0)

    def _begin(self, head: Response) -> Response:
        fields = dict(head.headers)
        if fields.get(b"content-encoding", b"identity").lower() != b"identity":
            raise Reason.MALFORMED_RESPONSE.problem("the MCP server compressed its response")
        if wire.media_type(fields.get(b"content-type", b"")) == wire.EVENT_STREAM:
            self._events = Events()
        headers = [each for each in head.headers if each[0] not in _DROPPED]
        headers.append((b"cache-control", b"no-store, no-transform"))
        if (session := fields.get(wire.SESSION_HEADER)) and (ticket := self._ticket_for(session)):
            headers.append((wire.SESSION_HEADER, ticket))
        self._head = replace(head, headers=headers, length=None)
        return self._head

    def _gather(self, content: bytes, is_last: bool) -> tuple[Response, bytes] | None:
        if len(self._body) + len(content) > MAX_MESSAGE_BYTES:
            raise TooLargeError(MAX_MESSAGE_BYTES)
        self._body += content
        if not is_last:
            self._allowance.hold(len(self._body))
            return None
        assert self._head is not None
        body = bytes(self._body)
        try:
            body = self._filtered(body) if body else body
        except ValueError:
            if self._head.status == 200:
                raise _unreadable() from None
        return replace(self._head, length=len(body)), body

    def _event(self, event: Event) -> Event:
        if not event.data:
            return event
        try:
            return event._replace(data=self._filtered(event.data) or None)
        except ValueError:
            raise _unreadable() from None

    def _filtered(self, text: bytes) -> bytes:
        """The same bytes unless something must change. Empty if nothing is left."""
        try:
            value = json.loads(text)
        except RecursionError:
            raise ValueError from None
        if wire.member(value, "jsonrpc") != "2.0":
            raise ValueError
        if value.get("method") == "notifications/resources/updated":
            return text if self._is_shown(value.get("params"), "resource", "uri") else b""
        result = value.get("result")
        if "method" not in value and self._request is not None and value.get("id") == self._request:
            self.outcome = _outcome(result)
        return wire.encode(value) if isinstance(result, dict) and self._narrow(result) else text

    def _narrow(self, result: Json) -> bool:
        """Whether it has changed."""
        lists = [key for key in _LISTS if isinstance(result.get(key), list)]
        if sum(len(result[key]) for key in lists) > MAX_LISTED:
            raise Reason.RESPONSE_TOO_LARGE.problem(f"a list may have {MAX_LISTED} entries a page")
        for key in lists:
            kept = [each for each in result[key] if self._is_shown(each, *_LISTS[key])]
            self.hidden += len(result[key]) - len(kept)
            result[key] = kept
        if "cacheScope" in result or (lists and "resultType" in result):
            result["cacheScope"] = "private"
            return True
        return bool(lists)

    def _is_shown(self, entry: object, kind: ItemKind, key: str) -> bool:
        name = wire.member(entry, key)
        is_name = isinstance(name, str) and len(name) <= MAX_NAME_LENGTH
        return is_name and self._shows(Item(kind, name))


def _outcome(result: object) -> str:
    if not isinstance(result, dict):
        return "error"
    if result.get("resultType") == "input_required":
        return "input_required"
    return "tool_error" if result.get("isError") else "result"


def _unreadable() -> Exception:
    return Reason.MALFORMED_RESPONSE.problem("the MCP server's reply is not a JSON-RPC message")
