"""The door `permissions`: plain HTTP, by which a holder lists, derives and revokes."""

import asyncio
import json
from collections import Counter
from collections.abc import Callable
from typing import Any

from gatepass.choices import Choices, read_choices
from gatepass.deriving.asks import MAX_ASK_BYTES, Objection, ObjectionError
from gatepass.errors import InvalidValueError
from gatepass.logs import get_logger
from gatepass.permissions.reasons import Reason
from gatepass.permissions.rows import Subject
from gatepass.refusals import Refusal
from gatepass.registry.database import DatabaseUnavailableError
from gatepass.service import wait_for_event
from gatepass.tunnel.server import Request
from gatepass_dataplane.gateway.gate import Gate
from gatepass_dataplane.gateway.holders import Holders, NotHeldError
from gatepass_dataplane.http.exchanges import Exchange, Limits
from gatepass_dataplane.http.problems import Kind, ProblemError
from gatepass_dataplane.http.reasons import internal_error
from gatepass_dataplane.http.server import ClientConnection

MAX_VISITS = 512
MAX_VISITS_PER_NAMESPACE = 128
"""A holder can derive as many keys as it likes."""
MAX_VISITS_PER_KEY = 32
_IDLE_SECONDS = 10.0
_VISIT_SECONDS = 60.0
_DRAIN_SECONDS = 40.0
_LIMITS = Limits(_IDLE_SECONDS, _IDLE_SECONDS, 0, MAX_ASK_BYTES, 0)
_JSON = [(b"content-type", b"application/json"), (b"cache-control", b"no-store")]
_KINDS = {400: Kind.DECODE_FAILED, 503: Kind.SIDECAR_UNAVAILABLE}
_BUSY = Refusal(429, "too_many_tunnels", "This door is busy. Try again shortly.")

log = get_logger()


class PermissionsDoor:
    def __init__(self, gate: Gate, holders: Holders) -> None:
        self._gate, self._holders = gate, holders
        self._visits = Counter[bytes | str | None]()

    async def __call__(self, request: Request) -> None:
        caller = self._gate.caller(request.peer)
        subject = caller.subject
        fields = {
            "source_identity": subject and subject.identity,
            "source_key": caller.key_fingerprint,
            "source_peer_addr": request.peer.address,
        }

        def note(reason: str, detail: str = "") -> str | None:
            details = {**fields, "reason": reason, "detail": detail}
            # Anyone can make keys, so all who hold nothing count as one.
            who = None if reason == Reason.NO_PERMISSION else caller.key_fingerprint
            return self._gate.repeats.note("derivation.refused", (who, reason), details)

        try:
            namespace = await self._holders.namespace_of(subject) if subject else None
            if subject is None or namespace is None:
                request.refuse(Refusal(403, "forbidden", audit_id=note(Reason.NO_PERMISSION)))
                return
            choices = read_choices(request.headers.items())
        except (DatabaseUnavailableError, InvalidValueError) as error:
            is_bad = isinstance(error, InvalidValueError)
            reason = Reason.BAD_CHOICE if is_bad else Reason.REGISTRY_UNAVAILABLE
            message = f"{reason.advice}\ndetail: {error}" if is_bad else reason.advice
            request.refuse(Refusal(reason.status, reason.value, message, note(reason)))
            return
        visits = self._visits
        limits = {
            subject.key: MAX_VISITS_PER_KEY,
            namespace: MAX_VISITS_PER_NAMESPACE,
            None: MAX_VISITS,
        }
        if any(visits[share] >= most for share, most in limits.items()):
            note(_BUSY.reason)
            request.refuse(_BUSY)
            return
        visits.update(limits.keys())
        try:
            await _Visit(self._holders, subject, choices, note).serve(request)
        finally:
            visits -= Counter(limits.keys())


class _Visit:
    """One tunnel. Its requests are answered one at a time."""

    def __init__(
        self,
        holders: Holders,
        subject: Subject,
        choices: Choices,
        note: Callable[[str, str], str | None],
    ) -> None:
        self._holders, self._subject, self._choices, self._note = holders, subject, choices, note
        self._answering: asyncio.Task[None] | None = None

    async def serve(self, request: Request) -> None:
        closed = asyncio.Event()
        connection = ClientConnection(
            self,
            tls=None,
            needs_tls=False,
            idle_timeout=_IDLE_SECONDS,
            on_closed=lambda _: closed.set(),
        )
        request.stream.set_protocol(connection.protocol)
        request.accept()
        connection.start()
        try:
            await wait_for_event(closed, _VISIT_SECONDS)
            connection.drain()
            await wait_for_event(closed, _DRAIN_SECONDS)
            if self._answering:
                await self._answering  # so that hanging up frees no place early
        finally:
            connection.cut("timeout")
            if self._answering:
                self._answering.cancel()

    def handle(self, exchange: Exchange) -> None:
        if self._answering is None:
            self._answering = asyncio.create_task(self._answer(exchange))
        else:
            why = "send one request at a time on each connection"
            self._refuse(exchange, _problem(_BUSY.reason, _BUSY.status, why))

    def note_malformed(self, problem: ProblemError) -> str | None:
        return self._note(problem.reason, "")

    async def _answer(self, exchange: Exchange) -> None:
        try:
            status, answer = await self._act(exchange)
        except Exception as error:
            self._answering = None
            self._refuse(exchange, _as_problem(error))
        else:
            self._answering = None
            exchange.answer(status, list(_JSON), json.dumps(answer).encode() + b"\n")

    async def _act(self, exchange: Exchange) -> tuple[int, dict[str, Any]]:
        request, holders, subject = exchange.request, self._holders, self._subject
        headers = ((n.decode("latin-1"), v.decode("latin-1")) for n, v in request.headers)
        choices = read_choices(headers).within(self._choices)
        match request.method, request.target:
            case b"GET", b"/v1/permissions":
                return 200, await holders.list(subject, choices)
            case b"POST", b"/v1/derive":
                return 201, await holders.derive(subject, choices, await _body(exchange))
            case b"POST", b"/v1/revoke":
                return 200, await holders.revoke(subject, choices, await _body(exchange))
        why = "ask for GET /v1/permissions, POST /v1/derive or POST /v1/revoke"
        raise ObjectionError(Objection.NOT_FOUND, why)

    def _refuse(self, exchange: Exchange, problem: ProblemError) -> None:
        exchange.answer(*problem.as_response(self._note(problem.reason, problem.detail[:300])))


async def _body(exchange: Exchange) -> str:
    return (await exchange.read_body(_LIMITS)).decode(errors="replace")


def _as_problem(error: Exception) -> ProblemError:
    match error:
        case ProblemError():
            return error
        case ObjectionError(objection=objection):
            return _problem(objection.value, objection.status, str(error))
        case NotHeldError(reason=reason):
            return _problem(reason.value, reason.status, str(error))
        case InvalidValueError():
            return _problem(Reason.BAD_CHOICE.value, Reason.BAD_CHOICE.status, str(error))
        case DatabaseUnavailableError():
            return _problem(
                Reason.REGISTRY_UNAVAILABLE.value, 503, Reason.REGISTRY_UNAVAILABLE.advice
            )
    log.error("the permissions door failed", exc_info=error)
    return internal_error()


def _problem(reason: str, status: int, detail: str) -> ProblemError:
    return ProblemError(_KINDS.get(status, Kind.ACL_DENIED), reason, detail, status=status)
