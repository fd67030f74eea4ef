"""The one path of every connection: authenticate, authorize, record, and relay or inspect."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from gatepass.choices import NO_CHOICES, read_choices
from gatepass.destinations import parse_destination
from gatepass.errors import InvalidValueError
from gatepass.permissions.claims import Claim
from gatepass.permissions.decision import Allow, Deny, Grant, Question, Verdict
from gatepass.permissions.ids import owner_of
from gatepass.permissions.mandates import audit_fields
from gatepass.permissions.reasons import Reason
from gatepass.permissions.rows import PermissionRow
from gatepass.tunnel.relay import Relay
from gatepass.tunnel.server import Request
from gatepass_dataplane.gateway.accounts import Account, RefusedError
from gatepass_dataplane.gateway.authorizer import Case
from gatepass_dataplane.gateway.footings import Footing
from gatepass_dataplane.gateway.gate import Gate
from gatepass_dataplane.gateway.inspection import (
    BackendTerms,
    Carrier,
    DatabaseTerms,
    Passage,
    Terms,
)
from gatepass_dataplane.gateway.ways import (
    Limits,
    ProtocolFactory,
    Way,
    is_mysql,
    is_service,
    protocol_of,
    serves_requests,
    way_for,
)
from gatepass_dataplane.switchboard.instances import NotOpenedError

_NOWHERE = Way(Limits(0))


@dataclass(slots=True)
class _Inspection:
    use: Callable[[Any], None]
    terms: Terms


async def handle(gate: Gate, request: Request) -> None:
    door = gate.reserved.get((request.authority or "").rpartition(":")[0])
    if door and request.method == "CONNECT":
        await door(request)
    else:
        await _Tunnel(gate, request).open()


class _Tunnel:
    __slots__ = (
        "_account",
        "_allow",
        "_carrier",
        "_case",
        "_choices",
        "_claim",
        "_footing",
        "_gate",
        "_inspection",
        "_namespace",
        "_request",
        "_way",
    )

    def __init__(self, gate: Gate, request: Request) -> None:
        self._gate, self._request = gate, request
        self._account = Account(gate, request)
        self._choices = NO_CHOICES
        self._footing = Footing()
        self._way = _NOWHERE
        self._case: Case | None = None
        self._allow: Allow | None = None  # the latest verdict that covered it, as narrowed
        self._claim: Claim | None = None
        self._carrier: Carrier | None = None
        self._inspection: _Inspection | None = None
        self._namespace: str | None = None  # whose quota it counts against

    async def open(self) -> None:
        try:
            question = self._question()
            terms = await self._authorize(question)
            row = await self._find_way(question, terms)
            self._check()
            self._count(row)
            await self._account.allowed(row, self._claim, self._way.fields)
            self._check()
            if isinstance(terms, DatabaseTerms) or is_mysql(terms) or serves_requests(terms):
                self._inspect(question, row)
            else:
                await self._relay()
        except RefusedError as refused:
            await self._account.refused(refused, {} if self._way is _NOWHERE else self._way.fields)
            self._refuse(refused)
        finally:
            if self._carrier is None:
                self._release()

    def reconsider(self, verdict: Verdict) -> None:
        self.review()

    def review(self) -> None:
        if self._carrier is None or self._case is None:
            return
        before = self._grants()
        if denial := self._objection():
            self._gate.watched.discard(self)
            self._carrier.cut(denial.reason)
            return
        self._watch()
        terms = self._terms()
        if terms and (inspection := self._inspection):
            if terms is not inspection.terms:
                inspection.terms = terms
                inspection.use(terms)
        elif self._gate.backends and serves_requests(terms) and self._grants() != before:
            self._gate.backends.review_grants()

    @property
    def rivals(self) -> Sequence[Claim]:
        return self._way.rivals(self._allow) if self._allow else ()

    def _question(self) -> Question:
        request = self._request
        if request.method != "CONNECT":
            raise RefusedError(Reason.METHOD_NOT_ALLOWED)
        try:
            destination = parse_destination(request.authority or "")
        except InvalidValueError as error:
            raise RefusedError(Reason.BAD_DESTINATION, str(error)) from None
        self._account.fields["dest_authority"] = str(destination)
        if (subject := self._gate.caller(request.peer).subject) is None:
            raise RefusedError(Reason.NO_IDENTITY)
        if request.headers and self._gate.authorizer.bundle:
            try:
                self._choices = read_choices(request.headers.items())
            except InvalidValueError as error:
                raise RefusedError(Reason.BAD_CHOICE, str(error)) from None
        return Question(subject, destination)

    async def _authorize(self, question: Question) -> Terms | None:
        """The terms of what serves it. A raw tunnel has none."""
        self._case = self._gate.authorizer.hold(question, self)
        verdict = await self._gate.authorizer.admit(self._case)
        if isinstance(verdict, Deny):
            if self._is_known and (bundle := self._gate.authorizer.bundle):
                self._name_service(verdict.claim or bundle.claim_index.catching(question[1], ()))
            raise RefusedError(verdict)
        self._claim = verdict.claim
        self._name_service(verdict.claim)
        terms = self._gate.terms.terms_for(verdict.claim) if verdict.claim else None
        if isinstance(terms, Reason):
            raise RefusedError(Deny(terms, verdict.grants[0].row.permission_id, verdict.claim))
        return terms

    async def _find_way(self, question: Question, terms: Terms | None) -> PermissionRow:
        """Returns the row that it will open under."""
        self._footing = Footing.of(self._choices, serves_requests=serves_requests(terms))
        self._stand()
        self._way = way_for(self._gate, question, self._claim, terms, self._choices)
        if self._way.scope:
            self._footing = replace(self._footing, scope=self._way.scope)
        row = (await self._way.find(self._stand())).grants[0].row
        self._footing = self._footing.settled(row)
        self._describe_service(row)
        return row

    def _stand(self) -> Allow:
        assert self._case is not None
        verdict = self._footing.narrow(self._case.verdict)
        if isinstance(verdict, Deny):
            raise RefusedError(verdict)
        self._describe_service(verdict.grants[0].row)
        return verdict

    def _name_service(self, claim: Claim | None) -> None:
        terms = self._gate.terms.terms_for(claim) if claim else None
        if terms and not isinstance(terms, Reason) and is_service(terms):
            self._account.service = {
                "db_service" if isinstance(terms, DatabaseTerms) else "backend": terms.name,
                "protocol": protocol_of(terms),
                "remote_hint": self._choices.hint,
            }

    def _describe_service(self, row: PermissionRow) -> None:
        if self._account.service is not None:
            self._account.service |= audit_fields(row) | self._way.fields

    def _count(self, row: PermissionRow) -> None:
        gate, owner = self._gate, owner_of(row.permission_id)
        namespace = owner[0] if owner else ""
        if 0 < gate.authorizer.settings.tunnels_per_namespace <= gate.tunnels_of[namespace]:
            raise RefusedError(Deny(Reason.TOO_MANY_TUNNELS, row.permission_id))
        self._namespace = namespace
        gate.tunnels_of[namespace] += 1

    async def _connect(self, protocol: ProtocolFactory) -> None:
        record = self._account.record
        assert record is not None
        # A later dial stops a query, which its caller must not be able to prevent.
        patience = None if self._account.has_reached else self._choices.timeout
        try:
            async with asyncio.timeout(patience):
                await self._way.connect(protocol, self._grants()[0].row, record)
        except OSError as error:
            failure = _unreached(error)
            self._account.not_reached(failure.denial.reason.value, failure.detail)
            raise
        self._account.reached()

    async def _relay(self) -> None:
        limits = self._way.limits
        relay = Relay(
            self._request.stream,
            idle_timeout=limits.idle_seconds,
            max_datagram=limits.max_datagram,
            on_closed=self._closed,
        )
        try:
            await self._connect(relay.far_protocol)
        except OSError as error:
            raise _unreached(error) from None
        self._start(relay)

    def _inspect(self, question: Question, row: PermissionRow) -> None:
        """Nothing is dialled here: the inspector may refuse the connection without its server."""
        gate, terms, record = self._gate, self._terms(), self._account.record
        assert record is not None
        passage = Passage(
            stream=self._request.stream,
            identity=question.subject.identity,
            row=row,
            grants=self._grants,
            choices=self._choices,
            destination=question.destination,
            record=record,
            served_by={key: value for key, value in self._way.fields.items() if key == "instance"},
            dial=self._connect,
            idle_timeout=self._way.limits.idle_seconds,
            on_closed=self._closed,
        )
        if isinstance(terms, BackendTerms) and serves_requests(terms) and gate.backends:
            self._start(gate.backends.open(passage, terms))
        elif isinstance(terms, BackendTerms) and is_mysql(terms) and gate.mysql:
            mysql = gate.mysql.open(passage, terms)
            self._inspection = _Inspection(mysql.use, terms)
            self._start(mysql)
        elif isinstance(terms, DatabaseTerms) and gate.databases:
            database = gate.databases.open(passage, terms)
            self._inspection = _Inspection(database.use, terms)
            self._start(database)
        else:
            raise RefusedError(Deny(Reason.CLAIM_NOT_READY, claim=self._claim))

    def _start(self, carrier: Carrier) -> None:
        self._carrier = carrier
        self._gate.traffic.open.add(carrier)
        if denial := self._objection():
            self._refuse(RefusedError(denial.reason))
            carrier.cut(denial.reason)
            return
        assert self._allow is not None
        self._way.record_doubts(self._allow)
        self._watch()
        if cap := self._way.limits.max_bytes:
            self._request.stream.limit(cap, partial(carrier.cut, "quota"))
        self._request.accept()
        self._account.accepted()
        carrier.start()

    def _watch(self) -> None:
        rivals = self.rivals
        if self._claim or rivals:
            self._gate.watched.add(self)
        else:
            self._gate.watched.discard(self)
        if rivals and self._gate.whereabouts.are_new(rivals):
            self._gate.rivals_changed.set()

    def _check(self) -> None:
        """The verdict may have changed during any wait."""
        if denial := self._objection():
            raise RefusedError(denial)

    def _objection(self) -> Deny | None:
        """Why the tunnel may not open, or not stay open, as things stand now."""
        assert self._case is not None
        verdict, claim = self._footing.narrow(self._case.verdict), self._claim
        if isinstance(verdict, Deny):
            return verdict
        permission = verdict.grants[0].row.permission_id
        if (claim and claim.key) != (verdict.claim and verdict.claim.key):
            return Deny(Reason.CLAIM_CHANGED, permission, verdict.claim)
        terms = self._gate.terms.terms_for(claim) if claim else None
        if isinstance(terms, Reason):
            # A deleted claim's secrets may go a moment before it does.
            return Deny(Reason.CLAIM_CHANGED if self._carrier else terms, permission, claim)
        if isinstance(terms, BackendTerms) and not terms.spec.admits_hint(self._choices.hint):
            return Deny(Reason.NO_MATCHING_BACKEND, permission, claim)
        self._allow = verdict
        return self._way.objection(verdict, terms, is_open=self._carrier is not None)

    def _terms(self) -> Terms | None:
        terms = self._gate.terms.terms_for(self._claim) if self._claim else None
        return None if isinstance(terms, Reason) else terms

    def _grants(self) -> Sequence[Grant]:
        assert self._allow is not None
        return self._allow.grants

    @property
    def _is_known(self) -> bool:
        return bool(self._case and self._case.evidence and self._case.evidence.subject_is_known)

    def _refuse(self, refused: RefusedError) -> None:
        # SL5 tells nobody why. We tell whoever holds a permission, or may for all we can see.
        is_blind = refused.denial.reason is Reason.REGISTRY_UNAVAILABLE
        may_learn = self._gate.authorizer.bundle is not None and (is_blind or self._is_known)
        self._request.refuse(self._account.refusal(refused, may_learn=may_learn))

    def _closed(self, carrier: Carrier) -> None:
        self._gate.traffic.open.discard(carrier)
        if not self._gate.traffic.open:
            self._gate.emptied.set()
        self._release()
        self._account.closed(carrier, self._way.address)

    def _release(self) -> None:
        gate, namespace = self._gate, self._namespace
        if self._case is not None:
            gate.authorizer.release(self._case, self)
        if namespace is not None:
            gate.tunnels_of[namespace] -= 1
            if not gate.tunnels_of[namespace]:
                del gate.tunnels_of[namespace]
        gate.watched.discard(self)
        self._case = self._carrier = self._inspection = self._namespace = None


def _unreached(error: OSError) -> RefusedError:
    if isinstance(error, NotOpenedError):
        return RefusedError(error.reason, error.message)
    why = "timed out" if isinstance(error, TimeoutError) else error.strerror or ""
    return RefusedError(Reason.UPSTREAM_UNREACHABLE, why)
