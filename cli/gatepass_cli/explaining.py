"""Putting a question to the gateway's own decision, without opening anything."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from gatepass import keys
from gatepass.access.catalogue import Reachable
from gatepass.access.judging import Principal
from gatepass.destinations import parse_destination, parse_pattern
from gatepass.identities import SERVICE_ACCOUNT_PREFIX
from gatepass.permissions.addresses import (
    admits,
    claimed_addresses,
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
from gatepass.permissions.mandates import choose
from gatepass.permissions.principals import principal_of
from gatepass.permissions.reasons import Reason
from gatepass.permissions.rows import PermissionRow, Subject
from gatepass.pki.inspection import InspectionAuthority
from gatepass.registry.database import DatabaseRole
from gatepass.registry.lookup import read_evidence
from gatepass.resources.backend import HTTP_KINDS
from gatepass.resources.manifests import parse_files
from gatepass.resources.problems import InvalidResourcesError
from gatepass.resources.reading import read_paths
from gatepass.resources.signing_key import SigningKey
from gatepass.resources.urls import parse_url
from gatepass.times import FOREVER, format_time, utc_now
from gatepass_cli.answers import CHECKS, Answer, Query
from gatepass_cli.installation import open_installation
from gatepass_cli.policy_explaining import Use, resource_at, resource_named, rulings
from gatepass_operator.plan.claims import INSPECTION_CA
from gatepass_operator.plan.gateways import with_gateway
from gatepass_operator.plan.leases import Settings
from gatepass_operator.plan.planner import Enrolments, Plan, plan
from gatepass_operator.plan.reports import Report
from gatepass_operator.plan.review import secrets_among
from gatepass_operator.plan.signers import GENERATED_KEYS

_POLICY_REASONS = (
    Reason.FORBIDDEN_BY_POLICY,
    Reason.NOT_PERMITTED,
    Reason.APPROVAL_REQUIRED,
    Reason.POLICY_ERROR,
)
_KEYS_OF = """
    SELECT subject_public_key_spki_der FROM permission_registry WHERE subject_identity = $1
    GROUP BY 1 ORDER BY max(not_after) DESC LIMIT 200
"""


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
    """As if a sidecar had just enrolled."""
    pod = Subject(query.identity, query.key or keys.spki_of(keys.generate_key()))
    planned = plan_files(paths, admin_namespace, {query.identity: {pod: FOREVER}})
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


def plan_files(paths: Sequence[Path], admin_namespace: str, enrolments: Enrolments) -> Plan:
    """With throwaway keys."""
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
    return plan(resources, secrets, enrolments, Plan.start(Settings(admin_namespace), now, {}), now)


def _answer(
    query: Query,
    evidence: Mapping[Question, Evidence],
    bundle: Bundle,
    notes: list[str],
    reports: Sequence[Report],
) -> Answer:
    """The answer for the key that gets furthest."""
    answers = (
        _with_policy(
            _answer_from(query, decide(question, found, bundle, utc_now()), bundle, notes),
            [each.row for each in found.candidates],
            bundle,
        )
        for question, found in evidence.items()
    )
    answer = max(answers, key=_progress, default=Answer(query, notes, Reason.NO_PERMISSION))
    return _with_faults(answer, reports)


def _with_faults(answer: Answer, reports: Sequence[Report]) -> Answer:
    named = (name.partition("#")[0] for each in answer.policy for name in each.ruling.policies)
    involved = {answer.claim and answer.claim.key, *(f"AccessPolicy {name}" for name in named)}
    faults = (
        _fault_of(report) for report in reports if not report.ready and str(report.ref) in involved
    )
    return replace(answer, notes=[*answer.notes, *faults])


def _with_policy(answer: Answer, rows: Sequence[PermissionRow], bundle: Bundle) -> Answer:
    row = next((each for each in rows if each.permission_id == answer.permission_id), None)
    if row is None or bundle.access is None or answer.reason not in (None, *_POLICY_REASONS):
        return answer
    query, claim = answer.query, answer.claim
    target = bundle.judge.resources[claim.key] if claim else query.destination
    ruled = list(rulings(bundle.judge, principal_of(row), target, query.use, utc_now()))
    reason = answer.reason or ruled[-1].ruling.reason
    return replace(answer, policy=ruled, reason=reason, until=None if reason else answer.until)


def explain_person(
    who: Principal, wanted: str, use: Use, bundle: Bundle, reports: Sequence[Report]
) -> Answer:
    """`wanted` is a destination, or a resource's `namespace/name`."""
    if "/" in wanted:
        destination = (resource := resource_named(bundle.judge, wanted)).destination
        found: Reachable | None = resource
    else:
        found = resource_at(bundle.judge, destination := parse_destination(wanted))
    query = Query(who.identity, None, destination, None)
    refused = Answer(query, [], Reason.NOT_PERMITTED, is_person=True)
    if bundle.access is None or bundle.access.login is None:
        return replace(refused, notes=["the Gateway has no `login`, so it admits no people"])
    if found is None:
        return replace(refused, notes=["people reach only a DBService or Backend that is in force"])
    ruled = list(rulings(bundle.judge, who, found, use, utc_now()))
    claim = bundle.claim_index.catching(found.destination, [found.namespace])
    answer = replace(refused, reason=ruled[-1].ruling.reason, claim=claim, policy=ruled)
    return _with_faults(answer, reports)


async def read_installation(state: Path | None) -> tuple[Bundle, list[Report]]:
    async with open_installation(state) as installation:
        return await installation.bundle(), list(await installation.reports())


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
    what = "requests" if backend.spec.get("kind", "http") in HTTP_KINDS else "tunnels"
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
    step = CHECKS.index(answer.reason.check) if answer.reason else len(CHECKS)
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
