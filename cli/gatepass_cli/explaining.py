"""Putting a question to the gateway's own decision, without opening anything."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from gatepass import keys
from gatepass.destinations import Destination, parse_pattern
from gatepass.identities import SERVICE_ACCOUNT_PREFIX
from gatepass.logs import plain_value
from gatepass.permissions.addresses import (
    Address,
    admits,
    claimed_addresses,
    fixed_addresses,
    overlap,
)
from gatepass.permissions.bundle import Bundle
from gatepass.permissions.claims import Claim
from gatepass.permissions.decision import (
    Allow,
    Candidate,
    Deny,
    Evidence,
    Grant,
    Question,
    Verdict,
    decide,
)
from gatepass.permissions.mandates import PLAIN, Mandate, choose
from gatepass.permissions.reasons import Check, Reason
from gatepass.permissions.rows import Subject
from gatepass.pki.inspection import InspectionAuthority
from gatepass.registry.database import DatabaseRole
from gatepass.registry.lookup import read_evidence
from gatepass.resources.manifests import parse_files
from gatepass.resources.problems import InvalidResourcesError
from gatepass.resources.reading import read_paths
from gatepass.resources.signing_key import SigningKey
from gatepass.resources.urls import parse_url
from gatepass.times import FOREVER, format_time, utc_now
from gatepass_cli.installation import open_installation
from gatepass_operator.plan.claims import INSPECTION_CA
from gatepass_operator.plan.gateways import with_gateway
from gatepass_operator.plan.leases import Settings
from gatepass_operator.plan.planner import Plan, plan
from gatepass_operator.plan.reports import Report
from gatepass_operator.plan.review import secrets_among
from gatepass_operator.plan.signers import GENERATED_KEYS

_CHECKS: list[Check] = [check for check in Check if check not in (Check.RECORD, Check.DIAL)]
_KEYS_OF = """
    SELECT subject_public_key_spki_der FROM permission_registry WHERE subject_identity = $1
    GROUP BY 1 ORDER BY max(not_after) DESC LIMIT 200
"""


@dataclass(frozen=True)
class Query:
    identity: str
    key: bytes | None
    destination: Destination
    address: Address | None
    on_behalf_of: str | None = None
    permission: str | None = None

    def addresses(self, dialled: Destination | None = None) -> Sequence[Address]:
        """What the name that the gateway dials is known, or supposed, to resolve to."""
        host = (dialled or self.destination).host
        return fixed_addresses(host) or ([self.address] if self.address else [])


@dataclass(frozen=True)
class Answer:
    query: Query
    notes: Sequence[str]
    reason: Reason | None
    permission_id: str | None = None
    until: str | None = None
    claim: Claim | None = None
    dialled: Destination | None = None
    """Where a Backend leads. The name that was asked for is then never resolved."""
    mandate: Mandate = PLAIN

    def checks(self) -> Iterator[tuple[Check, str]]:
        outcome = "ok"
        for check in _CHECKS:
            if self.reason is not None and check is self.reason.check:
                yield check, "refused"
                outcome = "not checked"
            else:
                is_remote = self.claim is not None and self.claim.is_remote
                is_unknown = is_remote or not self.query.addresses(self.dialled)
                is_skipped = check is Check.ADDRESS and is_unknown
                yield check, "not checked" if is_skipped else outcome

    def to_json(self) -> dict[str, Any]:
        return {
            "decision": "deny" if self.reason else "allow",
            "identity": self.query.identity,
            "destination": str(self.query.destination),
            "reason": self.reason,
            "check": self.reason and self.reason.check,
            "advice": self.reason and self.reason.advice,
            "permission_id": self.permission_id,
            "until": self.until,
            "claim": self.claim and self.claim.key,
            **({"mandate": self.mandate.described()} if self.mandate.text else {}),
            "checks": dict(self.checks()),
            "notes": list(self.notes),
        }

    def to_text(self) -> str:
        who, where = plain_value(self.query.identity), self.query.destination
        lines = [
            f"deny: {who} would not reach {where}"
            if self.reason
            else f"allow: {who} would reach {where}"
        ]
        lines += (f"  {check:<12} {outcome}" for check, outcome in self.checks())
        if self.reason:
            lines.append(f"{self.reason}: {self.reason.advice}")
        if self.permission_id:
            ending = f", until {self.until}" if self.until else ""
            lines.append(f"row: {plain_value(self.permission_id)}{ending}")
        for name, value in self.mandate.described().items():
            parts = value if isinstance(value, list) else [value]
            lines.append(f"{name}: {', '.join(plain_value(str(part)) for part in parts)}")
        if self.claim:
            lines.append(f"claim: {self.claim.key}, on {self.claim.destination or 'everything'}")
        return "\n".join([*lines, *(f"note: {note}" for note in self.notes)])


async def explain_installation(query: Query, state: Path | None) -> Answer:
    async with (
        open_installation(state) as installation,
        installation.database(DatabaseRole.AUDITOR).connection() as connection,
    ):
        held = [row[0] for row in await connection.fetch(_KEYS_OF, query.identity)]
        held = [query.key] if query.key else held
        questions = [Question(Subject(query.identity, key), query.destination) for key in held]
        found = (await read_evidence(connection, questions))[0] if questions else []
        reports = await installation.reports()
        notes = list(_faults_about(query, reports))
        if not held and query.identity.startswith(SERVICE_ACCOUNT_PREFIX):
            notes.append("a ServiceAccount has rows only while a sidecar runs as it; ask with -f")
        evidence = dict(zip(questions, found, strict=True))
        return _answer(query, evidence, await installation.bundle(), notes, reports)


def explain_files(query: Query, paths: Sequence[Path], admin_namespace: str) -> Answer:
    """Plan the files with throwaway keys, as if a sidecar had just enrolled."""
    manifests = parse_files(read_paths(paths))
    if manifests.problems:
        raise InvalidResourcesError(manifests.problems)
    resources, now = with_gateway(manifests.resources, admin_namespace), utc_now()
    generated = {
        ref.name: keys.private_key_pem(keys.generate_key())
        for ref in resources
        if ref.kind == SigningKey.kind
    }
    secrets = {
        **secrets_among(resources, admin_namespace),
        GENERATED_KEYS: generated,
        INSPECTION_CA: {"ca.key": InspectionAuthority.generate(now).to_pem()},
    }
    pod = Subject(query.identity, query.key or keys.spki_of(keys.generate_key()))
    start = Plan.start(Settings(admin_namespace), now, {})
    planned = plan(resources, secrets, {query.identity: {pod: FOREVER}}, start, now)

    candidates: dict[Question, list[Candidate]] = {}
    for row in (row for each in planned.permissions.values() for row in each.rows.values()):
        if row.subject.identity == query.identity and query.key in (None, row.subject.key):
            signer = planned.signers[row.key_id]
            candidate = Candidate(row, signer.key_row(), tuple(signer.delegation_rows()))
            candidates.setdefault(Question(row.subject, query.destination), []).append(candidate)
    evidence = {question: Evidence(tuple(each)) for question, each in candidates.items()}
    reports = planned.reports()
    notes = list(_faults_about(query, reports))
    return _answer(query, evidence, planned.default_bundle, notes, reports)


def _answer(
    query: Query,
    evidence: Mapping[Question, Evidence],
    bundle: Bundle,
    notes: list[str],
    reports: Sequence[Report],
) -> Answer:
    """The answer for the key that gets furthest."""
    verdicts = (decide(question, found, bundle, utc_now()) for question, found in evidence.items())
    answers = (_answer_from(query, verdict, bundle, notes) for verdict in verdicts)
    answer = max(answers, key=_progress, default=Answer(query, notes, Reason.NO_PERMISSION))
    faults = (
        _fault_of(report)
        for report in reports
        if not report.ready and answer.claim and answer.claim.key == str(report.ref)
    )
    return replace(answer, notes=[*answer.notes, *faults])


def _answer_from(query: Query, verdict: Verdict, bundle: Bundle, notes: list[str]) -> Answer:
    if isinstance(verdict, Deny):
        return Answer(query, notes, verdict.reason, verdict.permission_id, claim=verdict.claim)
    grants = choose(verdict.grants, query.on_behalf_of, query.permission)
    if isinstance(grants, Reason):
        return Answer(query, notes, grants, claim=verdict.claim)
    answer = _along_the_way(query, replace(verdict, grants=grants), bundle, notes)
    row = next(each.row for each in grants if each.row.permission_id == answer.permission_id)
    if verdict.claim and row.mandate.scopes.written():
        answer = replace(answer, notes=[*answer.notes, "each use must also be within its scopes"])
    return replace(answer, mandate=row.mandate)


def _along_the_way(query: Query, verdict: Allow, bundle: Bundle, notes: list[str]) -> Answer:
    grant: Grant | None = verdict.grants[0]
    if verdict.claim and verdict.claim.is_remote:
        notes = [*notes, f"a connector serves {verdict.claim.key}, and checks the permission too"]
        name, until = verdict.grants[0].row.permission_id, format_time(verdict.grants[0].until)
        return Answer(query, notes, None, name, until, verdict.claim)
    if verdict.claim and verdict.claim.is_backend:
        return _through_backend(query, verdict, verdict.claim, bundle, notes)
    if addresses := query.addresses():
        grant = next(filter(None, map(verdict.grant_for, addresses)), None)
    if grant is None:
        return Answer(query, notes, Reason.ADDRESS_NOT_ALLOWED, verdict.grants[0].row.permission_id)
    until = format_time(grant.until)
    allowed = Answer(query, notes, None, grant.row.permission_id, until, verdict.claim)
    return _among_rivals(allowed, verdict.rivals)


def _through_backend(
    query: Query, verdict: Allow, claim: Claim, bundle: Bundle, notes: list[str]
) -> Answer:
    backend, grant = bundle.backends[claim.key], verdict.grants[0]
    url = parse_url(str(backend.spec["url"]))
    what = "tunnels" if claim.is_raw else "requests"
    notes = [*notes, f"{what} that {claim.key} allows go to {url}"]
    answer = Answer(query, notes, None, grant.row.permission_id, None, claim, url.destination)
    reach = [each for each in backend.reach if each.interval.is_active(utc_now())]
    addresses = query.addresses(url.destination)
    if not any(not addresses or any(admits(each, at) for at in addresses) for each in reach):
        return replace(answer, reason=Reason.ADDRESS_NOT_ALLOWED)
    rivals = bundle.claim_index.upstream_rivals(claim.key, backend, url.destination)
    return _among_rivals(replace(answer, until=format_time(grant.until)), rivals)


def _among_rivals(allowed: Answer, rivals: Sequence[Claim]) -> Answer:
    addresses = allowed.query.addresses(allowed.dialled)
    for rival in rivals:
        if overlap(claimed_addresses(rival), addresses):
            return replace(allowed, reason=Reason.ADDRESS_CLAIMED, until=None, claim=rival)
    # No name is resolved here, so only the gateway can tell.
    doubts = (
        f"it is refused if it shares an address with {rival.destination}, which {rival.key} claims"
        for rival in rivals
        if not (claimed_addresses(rival) and addresses)
    )
    return replace(allowed, notes=[*allowed.notes, *doubts])


def _progress(answer: Answer) -> tuple[int, bool]:
    step = _CHECKS.index(answer.reason.check) if answer.reason else len(_CHECKS)
    return step, answer.permission_id is not None


def _faults_about(query: Query, reports: Sequence[Report]) -> Iterator[str]:
    """A Permission that is not in force has no row, so only the control plane can say why."""
    for report in reports:
        if report.ready or report.identity != query.identity:
            continue
        if any(parse_pattern(each).covers(query.destination) for each in report.destinations):
            yield _fault_of(report)


def _fault_of(report: Report) -> str:
    return f"{report.ref} is {report.reason}: {report.message}"
