"""One AAuthPolicy's judgement of a request: verify, demand, allow, spend the signature, digest.

A body is read last, so only a caller who is otherwise admitted can make the gateway hold one.
"""

import time
from collections.abc import Awaitable, Mapping
from typing import NamedTuple

from gatepass.aauth.digests import check_digest
from gatepass.aauth.errors import Code, SignatureError, Step, WrongKeyError
from gatepass.aauth.keys import PublicKey, SigningKey
from gatepass.aauth.messages import Message, Options, Verified, is_signed
from gatepass.aauth.verifying import Pending, begin
from gatepass.audit.details import decode_details, encode_details
from gatepass.errors import InvalidValueError
from gatepass.http.origins import parse_origin
from gatepass.logs import get_logger
from gatepass.resources.aauth_policy import RESOURCE_KEY, AAuthPolicySpec, Mode, ReplayProtection
from gatepass_dataplane.aauth.allowing import Allowing
from gatepass_dataplane.aauth.calls import Admitted, Call, RefusedError
from gatepass_dataplane.aauth.challenges import Demands, unavailable
from gatepass_dataplane.aauth.discovery import Discovery, Keyring
from gatepass_dataplane.aauth.metadata import addressed, publish
from gatepass_dataplane.aauth.principals import Principal, Principals
from gatepass_dataplane.aauth.replays import ReplayCache, Use
from gatepass_dataplane.aauth.shared_replays import SharedReplays
from gatepass_dataplane.aauth.shelves import BusyError
from gatepass_dataplane.http.exchanges import Exchange, Request
from gatepass_dataplane.http.problems import Headers, ProblemError

_NOBODY: Mapping[str, object] = {"verified": False, "issuer_listed": False, "scope": []}
_UNSIGNED = '{"verified":false}'
_MARK_BYTES = 16

log = get_logger()

Outcome = Admitted | Awaitable[Admitted]


class Memory(NamedTuple):
    """What outlives a change of policy."""

    discovery: Discovery
    principals: Principals
    replays: ReplayCache
    shared_replays: SharedReplays


class Guard:
    def __init__(
        self, name: str, spec: AAuthPolicySpec, credentials: Mapping[str, str], memory: Memory
    ) -> None:
        self._name, self._spec, self._memory = name, spec, memory
        self._options = Options(
            spec.audience,
            spec.strict_drafts,
            int(spec.signature_window.total_seconds()),
            spec.allow_insecure_http_issuer,
            spec.additional_components,
        )
        self._audience = parse_origin(spec.audience) if spec.audience else None
        self._authority = self._audience.authority.encode() if self._audience else None
        self._listed = frozenset(spec.issuers)
        self._key = _resource_key(name, credentials)
        self._keyring = Keyring(name, spec, memory.discovery)
        self._demands = Demands(spec, self._key)
        self._allowing = Allowing(spec.allow) if spec.allow is not None else None
        self._spends_all = spec.replay_protection in (
            ReplayProtection.REPLICA,
            ReplayProtection.SHARED,
        )
        self._spends_nonces = spec.replay_protection is ReplayProtection.NONCE
        self._is_shared = spec.replay_protection is ReplayProtection.SHARED

    def document(
        self, path: str, request: Request, scheme: str
    ) -> tuple[int, Headers, bytes] | None:
        """The resource's metadata or its JWKS, if `path` asks for one. They need no signature."""
        return publish(self._spec, self._key, path, request, scheme)

    def check(self, exchange: Exchange, call: Call) -> Outcome:
        """It waits only if it must. Raises `RefusedError`, at once or then."""
        try:
            pending = self._begin(exchange.request, call)
            if pending.wanted is None:
                verified = pending.finish()
            elif key := self._keyring.at_hand(pending.wanted):
                verified = pending.finish(key)
            else:
                return self._check_after_discovery(pending, key, exchange, call)
        except WrongKeyError:
            return self._check_after_discovery(pending, key, exchange, call)
        except SignatureError as error:
            return self._unverified(error, exchange.request, call)
        return self._judge(verified, exchange, call)

    def _begin(self, request: Request, call: Call) -> Pending:
        scheme = call.scheme if self._audience is None else self._audience.scheme
        if self._authority is not None and request.authority != self._authority:
            scheme = self._scheme_under_other_name(request, call)
        message = Message(
            request.method,
            request.authority,
            request.target,
            request.headers,
            scheme.encode(),
            request.length,
        )
        return begin(message, self._options, time.time())

    def _scheme_under_other_name(self, request: Request, call: Call) -> str:
        """Else whichever server a caller had signed for could pass the request on to this one."""
        assert self._audience
        asked = addressed(request, self._audience.scheme)
        if asked == self._audience:
            return self._audience.scheme
        # In development the port is not known beforehand.
        if asked and asked.is_loopback and self._spec.allow_insecure_http_issuer:
            return call.scheme
        detail = f"the request must be addressed to {self._audience}, and signed for it"
        raise SignatureError(Code.INVALID_SIGNATURE, Step.HEADERS, detail)

    async def _check_after_discovery(
        self, pending: Pending, tried: PublicKey | None, exchange: Exchange, call: Call
    ) -> Admitted:
        assert pending.wanted
        try:
            key = await self._keyring.latest(pending.wanted, tried)
            # From the start: the signature or its token may have expired meanwhile.
            verified = self._begin(exchange.request, call).finish(key)
        except SignatureError as error:
            return self._unverified(error, exchange.request, call, pending.wanted.issuer)
        except BusyError as error:
            refusal = unavailable("discovery_busy", str(error))
            return self._failed(refusal, None, exchange.request, call)
        outcome = self._judge(verified, exchange, call)
        return outcome if isinstance(outcome, Admitted) else await outcome

    def _judge(self, verified: Verified, exchange: Exchange, call: Call) -> Outcome:
        claims, request = verified.claims, exchange.request
        principal = self._memory.principals.of(claims, claims.issuer in self._listed)
        try:
            self._demands.check(principal)
        except RefusedError as refusal:
            return self._failed(refusal, principal, request, call)
        if self._allowing:
            try:
                self._allowing.check(principal.values, request, call)
            except RefusedError as refusal:
                raise _about(refusal, principal) from None
        try:
            if self._spends_all or (self._spends_nonces and _has_nonce(verified)):
                self._spend(verified)
            if self._is_shared or (verified.content_digest is not None and request.length != 0):
                return self._conclude(verified, principal, exchange, call)
            self._check_body(verified, b"")
        except RefusedError as refusal:
            return self._failed(refusal, principal, request, call)
        return principal.admitted

    async def _conclude(
        self, verified: Verified, principal: Principal, exchange: Exchange, call: Call
    ) -> Admitted:
        try:
            if self._is_shared:
                await self._spend_everywhere(verified)
            has_body = verified.content_digest is not None and exchange.request.length != 0
            self._check_body(verified, await exchange.read_body(call.limits) if has_body else b"")
        except RefusedError as refusal:
            return self._failed(refusal, principal, exchange.request, call)
        except ProblemError as problem:
            unread = RefusedError(
                problem.kind, problem.reason, problem.detail, status=problem.status
            )
            raise _about(unread, principal) from None
        return principal.admitted

    def _check_body(self, verified: Verified, body: bytes) -> None:
        if verified.content_digest is not None:
            try:
                check_digest(verified.content_digest, body)
            except SignatureError as error:
                raise self._demands.refusal(error) from None

    def _spend(self, verified: Verified) -> None:
        use = self._memory.replays.use(
            self._name,
            verified.claims.thumbprint,
            verified.replay_key[:_MARK_BYTES],
            verified.created,
            verified.created + self._options.window + 1,
        )
        if use is Use.FIRST:
            return
        if use is Use.REPEATED:
            raise self._replayed()
        if use is Use.OVER_SHARE:
            raise unavailable("too_many_signatures", "this key is signing too fast", 429)
        raise unavailable("replay_check_unavailable", "no more signatures can be remembered")

    async def _spend_everywhere(self, verified: Verified) -> None:
        seconds = verified.created + self._options.window + 1 - time.time()
        is_first = await self._memory.shared_replays.use(verified.replay_key[:_MARK_BYTES], seconds)
        if is_first is None:
            detail = "the gateway cannot tell whether this signature was used; sign again"
            raise unavailable("replay_check_unavailable", detail)
        if not is_first:
            raise self._replayed()

    def _replayed(self) -> RefusedError:
        detail = "this signature has been used; sign each request anew, with a nonce"
        return self._demands.refusal(SignatureError(Code.INVALID_SIGNATURE, Step.REPLAY, detail))

    def _unverified(
        self, error: SignatureError, request: Request, call: Call, issuer: str | None = None
    ) -> Admitted:
        is_unsigned = not is_signed(request.headers)
        if is_unsigned and self._spec.mode is not Mode.STRICT:
            return self._as_nobody(_UNSIGNED, request, call)
        if is_unsigned:
            error = SignatureError(
                Code.INVALID_SIGNATURE, Step.HEADERS, "the request is not signed"
            )
        refusal = self._demands.refusal(error, is_unsigned=is_unsigned)
        claimed = {"claimed_issuer": issuer} if issuer else {}
        refusal.details = encode_details({"verified": False, "step": error.step} | claimed)
        return self._failed(refusal, None, request, call)

    def _failed(
        self, refusal: RefusedError, principal: Principal | None, request: Request, call: Call
    ) -> Admitted:
        if principal:
            _about(refusal, principal)
        if self._spec.mode is not Mode.PERMISSIVE:
            raise refusal from None
        failure = {"verified": False, "error": refusal.reason, "explanation": refusal.detail}
        details = encode_details(decode_details(refusal.details) | failure)
        return self._as_nobody(details, request, call)

    def _as_nobody(self, details: str, request: Request, call: Call) -> Admitted:
        if self._allowing:
            try:
                self._allowing.check(_NOBODY, request, call)
            except RefusedError as refusal:
                refusal.details = details
                raise
        return Admitted([], None, details)


def _about(refusal: RefusedError, principal: Principal) -> RefusedError:
    refusal.identity, refusal.details = principal.admitted.identity, principal.admitted.details
    return refusal


def _has_nonce(verified: Verified) -> bool:
    """The base ends with the signature's parameters, which are in their canonical form."""
    return verified.base.find(b";nonce=", verified.base.rfind(b"\n")) >= 0


def _resource_key(policy: str, credentials: Mapping[str, str]) -> SigningKey | None:
    if RESOURCE_KEY not in credentials:
        return None
    try:
        return SigningKey(credentials[RESOURCE_KEY].encode())
    except InvalidValueError as error:
        log.error("no resource tokens can be signed", policy=policy, cause=str(error))
        return None
