"""Every reason for which a tunnel is refused or cut: its stable code, check, status and remedy."""

from enum import StrEnum
from typing import Self


class Check(StrEnum):
    """The steps of a decision, in order. The first five are SL5's."""

    IDENTITY = "identity"
    DESTINATION = "destination"
    PERMISSION = "permission"
    SIGNATURE = "signature"
    DELEGATION = "delegation"
    BUNDLE = "bundle"
    ADDRESS = "address"
    RECORD = "record"
    DIAL = "dial"


class Reason(StrEnum):
    check: Check
    status: int
    advice: str

    def __new__(cls, code: str, check: Check, status: int, advice: str) -> Self:
        reason = str.__new__(cls, code)
        reason._value_ = code
        reason.check, reason.status, reason.advice = check, status, advice
        return reason

    # fmt: off
    NO_IDENTITY = ("no_identity", Check.IDENTITY, 403,
        "The client certificate needs one UTF8String in the identity extension.")
    METHOD_NOT_ALLOWED = ("method_not_allowed", Check.DESTINATION, 405,
        "The gateway only opens tunnels. Use CONNECT.")
    BAD_DESTINATION = ("bad_destination", Check.DESTINATION, 400,
        "Ask for host:port.")
    BAD_CHOICE = ("bad_choice", Check.DESTINATION, 400,
        "A Gatepass-* header is unknown, malformed, or does not suit this destination.")
    NO_PERMISSION = ("no_permission", Check.PERMISSION, 403,
        "No permission of yours names this destination. Ask for it to be added to a Permission.")
    PERMISSION_REVOKED = ("permission_revoked", Check.PERMISSION, 403,
        "The permission was revoked. Ask for a new one.")
    PERMISSION_EXPIRED = ("permission_expired", Check.PERMISSION, 403,
        "The permission has expired. Ask for a later notAfter.")
    PERMISSION_NOT_YET_VALID = ("permission_not_yet_valid", Check.PERMISSION, 403,
        "The permission has not begun. Try again after its notBefore.")
    NO_SUCH_MANDATE = ("no_such_mandate", Check.PERMISSION, 403,
        "No permission of yours for this destination has the subject or name that you chose.")
    SUBJECT_AMBIGUOUS = ("subject_ambiguous", Check.PERMISSION, 403,
        "You act for several subjects here. Name one in the header Gatepass-On-Behalf-Of.")
    OUT_OF_SCOPE = ("out_of_scope", Check.PERMISSION, 403,
        "The permission's scopes do not allow this. Ask for wider ones.")
    REGISTRY_UNAVAILABLE = ("registry_unavailable", Check.PERMISSION, 403,
        "The gateway cannot read the permission registry. Try again shortly.")
    SIGNER_INACTIVE = ("signer_inactive", Check.SIGNATURE, 403,
        "The key that signed the permission is revoked or out of date. Tell an administrator.")
    BAD_SIGNATURE = ("bad_signature", Check.SIGNATURE, 403,
        "The permission's signature does not match its text. Tell an administrator.")
    NOT_DELEGATED = ("not_delegated", Check.DELEGATION, 403,
        "The signing key may not grant this destination for this long. Tell an administrator.")
    SIGNER_NOT_PINNED = ("signer_not_pinned", Check.BUNDLE, 403,
        "This gateway knows no such SigningKey. If it is new, try again in a few seconds.")
    DELEGATION_NOT_PINNED = ("delegation_not_pinned", Check.BUNDLE, 403,
        "This gateway knows no such delegation. If it is new, try again in a few seconds.")
    PERMISSION_WITHDRAWN = ("permission_withdrawn", Check.BUNDLE, 403,
        "No Permission in force stands behind this row. Ask for a new one.")
    FORBIDDEN_BY_POLICY = ("forbidden_by_policy", Check.BUNDLE, 403,
        "An AccessPolicy forbids this. Ask whoever owns that policy.")
    NOT_PERMITTED = ("not_permitted", Check.BUNDLE, 403,
        "No AccessPolicy permits this. `gatepass ls` shows what you may reach.")
    APPROVAL_REQUIRED = ("approval_required", Check.BUNDLE, 403,
        "This needs an approval. Ask for one with `gatepass request-access`.")
    POLICY_ERROR = ("policy_error", Check.BUNDLE, 403,
        "An AccessPolicy is invalid, or failed as it was evaluated. Tell whoever owns it.")
    INSPECTION_REQUIRED = ("inspection_required", Check.BUNDLE, 403,
        "The destination is delegated with `inspect: required`, so it gets no raw tunnel.")
    NO_SUCH_BACKEND = ("no_such_backend", Check.BUNDLE, 403,
        "No Backend has this name. Ask for NAME.NAMESPACE.gatepass.internal, on port 80.")
    CLAIM_NOT_IN_FORCE = ("claim_not_in_force", Check.BUNDLE, 403,
        "A resource claims this destination, and is not in force. Its status says why.")
    CLAIMED_ELSEWHERE = ("claimed_elsewhere", Check.BUNDLE, 403,
        "A resource claims this destination for another Gateway. Connect through that one.")
    CLAIM_NOT_READY = ("claim_not_ready", Check.BUNDLE, 403,
        "This gateway lacks the secrets for the claimed destination. Try again shortly.")
    CLAIM_CHANGED = ("claim_changed", Check.BUNDLE, 403,
        "The claim on this destination has come, gone or changed. Connect again.")
    NAME_NOT_RESOLVED = ("name_not_resolved", Check.ADDRESS, 502,
        "The gateway cannot resolve the name. Check its spelling.")
    ADDRESS_NOT_ALLOWED = ("address_not_allowed", Check.ADDRESS, 403,
        "The name resolves to a local or private address that its delegation does not list.")
    ADDRESS_CLAIMED = ("address_claimed", Check.ADDRESS, 403,
        "This leads to a claimed server. Use the name under which its DBService or Backend serves.")
    CLAIM_NOT_RESOLVED = ("claim_not_resolved", Check.ADDRESS, 403,
        "This may be another name for a claimed one that does not resolve. Tell an administrator.")
    NO_MATCHING_BACKEND = ("no_matching_backend", Check.ADDRESS, 403,
        "No backend there has this kind and name, and admits this hint.")
    CONNECTOR_UNAVAILABLE = ("connector_unavailable", Check.ADDRESS, 503,
        "No healthy connector serves this destination. Try again shortly.")
    TOO_MANY_TUNNELS = ("too_many_tunnels", Check.RECORD, 429,
        "Your namespace has all the tunnels that its quota allows. Close one, or try again later.")
    AUDIT_UNAVAILABLE = ("audit_unavailable", Check.RECORD, 403,
        "The gateway cannot write its audit log, and opens nothing unrecorded. Try again shortly.")
    UPSTREAM_UNREACHABLE = ("upstream_unreachable", Check.DIAL, 502,
        "You may reach the destination, but it did not accept a connection.")
    CONNECTOR_REFUSED = ("connector_refused", Check.DIAL, 403,
        "The connector checked your permission, and refused. Its log says why.")
    CHAIN_TOO_DEEP = ("chain_too_deep", Check.DIAL, 403,
        "The tunnel was passed between too many gateways. Tell an administrator.")
    # fmt: on
