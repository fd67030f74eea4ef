from datetime import UTC, datetime, timedelta

import pytest

from gatepass import keys
from gatepass.destinations import parse_destination
from gatepass.permissions.decision import Allow, Candidate, Evidence, Question, decide
from gatepass.pki.inspection import InspectionAuthority
from gatepass.resources.base import Ref
from gatepass.resources.manifests import parse_object
from gatepass_operator.plan.claims import INSPECTION_CA
from gatepass_operator.plan.gateways import with_gateway
from gatepass_operator.plan.leases import Settings
from gatepass_operator.plan.planner import Plan, Seen, plan
from gatepass_operator.plan.review import secrets_among
from gatepass_operator.plan.signers import GENERATED_KEYS


class World:
    """`plan` and `decide`, joined by a clock that the test moves and a registry it can fake."""

    def __init__(self):
        self.now = datetime(2030, 1, 1, tzinfo=UTC)
        self.enrolments = {}
        self.generated = {}
        self.inspection_ca = InspectionAuthority.generate(self.now).to_pem()
        self.resources = {}
        self.restart()

    def restart(self, **settings):
        self.plan = Plan.start(Settings("default", **settings), self.now, {})

    def apply(self, *documents, **seen):
        parsed = {each.ref: each for each in map(parse_object, documents)}
        self.resources = with_gateway(parsed, "default")
        for ref in parsed:
            if ref.kind == "SigningKey" and ref.name not in self.generated:
                self.generated[ref.name] = keys.private_key_pem(keys.generate_key())
        return self.wait(**seen)

    def wait(self, minutes=0, **seen):
        self.now += timedelta(minutes=minutes)
        secrets = {
            **secrets_among(self.resources, "default"),
            GENERATED_KEYS: self.generated,
            INSPECTION_CA: {"ca.key": self.inspection_ca},
        }
        self.plan = plan(
            self.resources, secrets, dict(self.enrolments), self.plan, self.now, Seen(**seen)
        )
        return self.plan

    def enrol(self, agent, minutes=600):
        known = self.enrolments.get(agent.identity, {})
        self.enrolments[agent.identity] = {
            **known,
            agent.subject: self.now + timedelta(minutes=minutes),
        }

    @property
    def rows(self):
        return [row for each in self.plan.permissions.values() for row in each.rows.values()]

    def registry(self):
        signers = self.plan.signers
        return [
            Candidate(
                row, signers[row.key_id].key_row(), tuple(signers[row.key_id].delegation_rows())
            )
            for row in self.rows
        ]

    def verdict(self, agent, destination, registry=None, bundle=None):
        evidence = Evidence(tuple(self.registry() if registry is None else registry))
        question = Question(agent.subject, parse_destination(destination))
        return decide(question, evidence, bundle or self.plan.default_bundle, self.now)

    def outcome(self, agent, destination, registry=None, bundle=None):
        verdict = self.verdict(agent, destination, registry, bundle)
        return "allow" if isinstance(verdict, Allow) else verdict.reason

    def reason(self, name="grant", kind="Permission", namespace="default"):
        return self.plan.statuses[Ref(kind, "" if kind == "SigningKey" else namespace, name)].reason


@pytest.fixture
def world():
    return World()


@pytest.fixture(scope="session")
def new_world():
    return World
