"""Every reason for which policy refuses a request: its stable code, kind and status."""

from enum import StrEnum
from typing import Self

from gatepass_dataplane.http.problems import Kind, ProblemError


class Refused(StrEnum):
    kind: Kind
    status: int | None

    def __new__(cls, code: str, kind: Kind, status: int | None = None) -> Self:
        refused = str.__new__(cls, code)
        refused._value_, refused.kind, refused.status = code, kind, status
        return refused

    def because(self, detail: str, **members: object) -> ProblemError:
        return ProblemError(self.kind, self.value, detail, status=self.status, members=members)

    BAD_PATH = "bad_path", Kind.DECODE_FAILED
    HOST_MISMATCH = "host_mismatch", Kind.ACL_DENIED
    METHOD_NOT_ALLOWED = "method_not_allowed", Kind.ACL_DENIED
    PATH_NOT_ALLOWED = "path_not_allowed", Kind.ACL_DENIED
    NO_ROUTE = "no_route", Kind.ACL_DENIED, 404
    NO_POLICY = "no_policy", Kind.ACL_DENIED
    POLICY_CHANGED = "policy_changed", Kind.ACL_DENIED
    BACKEND_UNAVAILABLE = "backend_unavailable", Kind.SIDECAR_UNAVAILABLE
    AUDIT_UNAVAILABLE = "audit_unavailable", Kind.SIDECAR_UNAVAILABLE
    NAME_NOT_RESOLVED = "name_not_resolved", Kind.DIAL_FAILED
    ADDRESS_NOT_ALLOWED = "address_not_allowed", Kind.ACL_DENIED
    ADDRESS_CLAIMED = "address_claimed", Kind.ACL_DENIED
    CANNOT_SIGN = "cannot_sign", Kind.DECODE_FAILED
