"""Why a message is not served, in words and shapes that a client and its model can read. No I/O."""

from enum import StrEnum
from typing import Self

from gatepass.mcp import wire
from gatepass.mcp.wire import Code, RequestId
from gatepass.refusals import AUDIT_HEADER, REASON_HEADER
from gatepass_dataplane.http.problems import Headers, Kind, ProblemError


class McpReason(StrEnum):
    status: int
    code: Code

    NOT_JSON = "mcp_not_json", 400, Code.PARSE_ERROR
    MALFORMED = "mcp_malformed", 400, Code.INVALID_REQUEST
    UNSUPPORTED_MEDIA = "mcp_unsupported_media", 415, Code.INVALID_REQUEST
    HEADER_MISMATCH = "mcp_header_mismatch", 400, Code.HEADER_MISMATCH
    UNKNOWN_METHOD = "mcp_unknown_method", 404, Code.METHOD_NOT_FOUND
    NOT_THE_ENDPOINT = "mcp_not_the_endpoint", 404, Code.INVALID_REQUEST
    HTTP_METHOD = "mcp_http_method", 405, Code.INVALID_REQUEST
    ORIGIN = "mcp_origin", 403, Code.REFUSED
    SESSION_REQUIRED = "mcp_session_required", 400, Code.INVALID_REQUEST
    SESSION_UNKNOWN = "mcp_session_unknown", 404, Code.INVALID_REQUEST
    BUSY = "mcp_busy", 503, Code.INTERNAL_ERROR

    # The message was understood, so these are replies to it, and no failures of HTTP.
    NOT_LISTED = "mcp_not_listed", 200, Code.REFUSED
    AMBIGUOUS_URI = "mcp_ambiguous_uri", 200, Code.REFUSED
    FORBIDDEN_BY_POLICY = "forbidden_by_policy", 200, Code.REFUSED
    NOT_PERMITTED = "not_permitted", 200, Code.REFUSED
    POLICY_ERROR = "policy_error", 200, Code.REFUSED
    APPROVAL_REQUIRED = "approval_required", 200, Code.REFUSED
    APPROVAL_DENIED = "approval_denied", 200, Code.REFUSED
    APPROVAL_TIMEOUT = "approval_timeout", 200, Code.REFUSED
    APPROVAL_UNAVAILABLE = "approval_unavailable", 200, Code.REFUSED
    CANCELLED_DURING_APPROVAL = "cancelled_during_approval", 200, Code.REFUSED

    def __new__(cls, text: str, status: int, code: Code) -> Self:
        member = str.__new__(cls, text)
        member._value_, member.status, member.code = text, status, code
        return member

    def problem(self, detail: str, **members: object) -> ProblemError:
        kind = Kind.ACL_DENIED if self.code is Code.REFUSED else Kind.DECODE_FAILED
        return ProblemError(kind, self.value, detail, status=self.status, members=members)


_CODES = {reason.value: reason.code for reason in McpReason}


class RpcProblemError(ProblemError):
    """Any problem, as the reply to one request."""

    def __init__(
        self,
        problem: ProblemError,
        request: RequestId | None = None,
        method: str | None = None,
        *,
        has_session: bool = False,
    ) -> None:
        # Within a session, 404 says that the session has ended.
        is_misleading = has_session and problem.reason == McpReason.UNKNOWN_METHOD
        status = (400 if request is None else 200) if is_misleading else problem.status
        super().__init__(
            problem.kind, problem.reason, problem.detail, status=status, members=problem.members
        )
        self._request, self._method = request, method

    def as_response(
        self, record: str | None, *, is_stranger: bool = False
    ) -> tuple[int, Headers, bytes]:
        headers = [
            (b"content-type", wire.JSON),
            (b"cache-control", b"no-store"),
            (REASON_HEADER.encode(), self.reason.encode()),
        ]
        if record is not None:
            headers.append((AUDIT_HEADER.encode(), record.encode()))
        if self.status == McpReason.HTTP_METHOD.status:
            headers.append((b"allow", b"POST"))
        return self.status, headers, wire.encode(self._reply(record))

    def _reply(self, record: str | None) -> wire.Json:
        facts = {"reason": self.reason, "audit_id": record, **self.members}
        cited = f"reason: {self.reason}" + (f"; audit record: {record}" if record else "")
        text = f"Gatepass: {self.detail} ({cited})"
        if self.status != 200 or self._method != "tools/call":
            usual = Code.REFUSED if self.kind is Kind.ACL_DENIED else Code.INTERNAL_ERROR
            return wire.error_reply(self._request, _CODES.get(self.reason, usual), text, facts)
        # Clients keep an error to themselves, and show the model a result.
        result = {
            "resultType": "complete",
            "isError": True,
            "content": [{"type": "text", "text": text}],
            "_meta": {"dev.gatepass/refusal": facts},
        }
        return {"jsonrpc": "2.0", "id": self._request, "result": result}
