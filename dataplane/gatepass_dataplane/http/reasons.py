"""Every reason for which a request is not served: its stable code, kind and status."""

from enum import StrEnum
from typing import Self

from gatepass_dataplane.http.problems import Kind, ProblemError


class Reason(StrEnum):
    kind: Kind
    status: int

    # What policy refuses.
    BAD_PATH = "bad_path", Kind.DECODE_FAILED, 400
    HOST_MISMATCH = "host_mismatch", Kind.ACL_DENIED, 403
    METHOD_NOT_ALLOWED = "method_not_allowed", Kind.ACL_DENIED, 403
    PATH_NOT_ALLOWED = "path_not_allowed", Kind.ACL_DENIED, 403
    NO_ROUTE = "no_route", Kind.ACL_DENIED, 404
    NO_POLICY = "no_policy", Kind.ACL_DENIED, 403
    POLICY_CHANGED = "policy_changed", Kind.ACL_DENIED, 403
    BACKEND_UNAVAILABLE = "backend_unavailable", Kind.SIDECAR_UNAVAILABLE, 503
    AUDIT_UNAVAILABLE = "audit_unavailable", Kind.SIDECAR_UNAVAILABLE, 503
    NAME_NOT_RESOLVED = "name_not_resolved", Kind.DIAL_FAILED, 502
    ADDRESS_NOT_ALLOWED = "address_not_allowed", Kind.ACL_DENIED, 403
    ADDRESS_CLAIMED = "address_claimed", Kind.ACL_DENIED, 403
    CANNOT_SIGN = "cannot_sign", Kind.DECODE_FAILED, 400
    BAD_CHOICE = "bad_choice", Kind.DECODE_FAILED, 400
    NO_SUCH_MANDATE = "no_such_mandate", Kind.ACL_DENIED, 403
    SUBJECT_AMBIGUOUS = "subject_ambiguous", Kind.ACL_DENIED, 403
    OUT_OF_SCOPE = "out_of_scope", Kind.ACL_DENIED, 403
    PERMISSION_ENDED = "permission_ended", Kind.ACL_DENIED, 403
    UPGRADE_REQUIRED = "upgrade_required", Kind.DECODE_FAILED, 400
    NO_MATCHING_BACKEND = "no_matching_backend", Kind.ACL_DENIED, 403
    CONNECTOR_UNAVAILABLE = "connector_unavailable", Kind.SIDECAR_UNAVAILABLE, 503
    CONNECTOR_REFUSED = "connector_refused", Kind.ACL_DENIED, 403
    CHAIN_TOO_DEEP = "chain_too_deep", Kind.ACL_DENIED, 403
    FORBIDDEN_BY_POLICY = "forbidden_by_policy", Kind.ACL_DENIED, 403
    NOT_PERMITTED = "not_permitted", Kind.ACL_DENIED, 403
    APPROVAL_REQUIRED = "approval_required", Kind.ACL_DENIED, 403
    POLICY_ERROR = "policy_error", Kind.ACL_DENIED, 403
    CANNOT_IMPERSONATE = "cannot_impersonate", Kind.ACL_DENIED, 403
    CROSS_ORIGIN = "cross_origin", Kind.ACL_DENIED, 403

    # What the engine meets.
    MALFORMED_REQUEST = "malformed_request", Kind.DECODE_FAILED, 400
    HEAD_TOO_LARGE = "head_too_large", Kind.PAYLOAD_TOO_LARGE, 431
    REQUEST_TOO_LARGE = "request_too_large", Kind.PAYLOAD_TOO_LARGE, 413
    REQUEST_TIMEOUT = "request_timeout", Kind.TIMEOUT, 408
    CALLER_CANCELLED = "caller_cancelled", Kind.UNKNOWN, 499
    TLS_REQUIRED = "tls_required", Kind.DECODE_FAILED, 400
    TLS_NOT_OFFERED = "tls_not_offered", Kind.DECODE_FAILED, 400
    TLS_FAILED = "tls_failed", Kind.DECODE_FAILED, 400
    UPSTREAM_UNREACHABLE = "upstream_unreachable", Kind.DIAL_FAILED, 502
    UPSTREAM_TLS_FAILED = "upstream_tls_failed", Kind.DIAL_FAILED, 502
    UPGRADE_DECLINED = "upgrade_declined", Kind.DIAL_FAILED, 502
    UPSTREAM_BUSY = "upstream_busy", Kind.SIDECAR_UNAVAILABLE, 503
    UPSTREAM_RESET = "upstream_reset", Kind.UPSTREAM_RESET, 502
    MALFORMED_RESPONSE = "malformed_response", Kind.DECODE_FAILED, 502
    RESPONSE_TOO_LARGE = "response_too_large", Kind.PAYLOAD_TOO_LARGE, 502
    MESSAGE_TOO_LARGE = "message_too_large", Kind.PAYLOAD_TOO_LARGE, 413
    QUOTA = "quota", Kind.PAYLOAD_TOO_LARGE, 413
    FIRST_BYTE_TIMEOUT = "first_byte_timeout", Kind.TIMEOUT, 504
    IDLE_TIMEOUT = "idle_timeout", Kind.TIMEOUT, 504
    BUFFERS_FULL = "buffers_full", Kind.SIDECAR_UNAVAILABLE, 503
    SUPERSEDED = "superseded", Kind.UNKNOWN, 502
    INTERNAL_ERROR = "internal_error", Kind.UNKNOWN, 500

    def __new__(cls, code: str, kind: Kind, status: int) -> Self:
        member = str.__new__(cls, code)
        member._value_, member.kind, member.status = code, kind, status
        return member

    def problem(self, detail: str, **members: object) -> ProblemError:
        return ProblemError(self.kind, self.value, detail, status=self.status, members=members)


def caller_left() -> ProblemError:
    return Reason.CALLER_CANCELLED.problem("the caller left before the response was complete")


def internal_error() -> ProblemError:
    return Reason.INTERNAL_ERROR.problem("the gateway failed; its log says why")
