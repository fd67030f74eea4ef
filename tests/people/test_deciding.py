"""What the gateway and a connector make of a person's row, and of policies that bind agents."""

from dataclasses import replace
from datetime import timedelta
from ipaddress import ip_address

import pytest

from gatepass import keys
from gatepass.connectors.offers import Offer
from gatepass.connectors.orders import Order
from gatepass.permissions.decision import Candidate
from gatepass.permissions.mandates import Mandate, read_mandate
from gatepass.permissions.personal import certified, personal_row
from gatepass.permissions.principals import principal_of
from gatepass.pki.ca import CertificateAuthority
from gatepass.pki.certificates import Role, certificate_pem
from gatepass_dataplane.connector.checking import Catalogue, check_order
from tests.connector.parts import DESTINATION, SERVICE, ControlPlane
from tests.plan.conftest import World
from tests.support.people import access_policy, people_gateway
from tests.support.policy import Agent, backend, db_service, gateway, permission, signing_key

ALICE, AGENT = Agent("user:alice"), Agent()
API, API_KEY = "api.default.gatepass.internal:80", "Backend default/api"
DB, DB_KEY = "app.db.example.com:5432", "DBService shop/appdb"
MINUTE = timedelta(minutes=1)
STAFF = access_policy('permit(principal in Group::"staff", action in Action::"use", resource);')


class Office(World):
    """A World with a CA, whose authority signs whatever a test asks."""

    def __init__(self, *documents):
        super().__init__()
        self.ca = CertificateAuthority.generate(self.now)
        self.authority = self.ca.issue(Role.AUTHORITY, self.now)
        self.plan = replace(self.plan, authorities=certificate_pem(self.ca.certificate).decode())
        self.apply(*documents)

    def row(self, key=API_KEY, groups=("staff",), approval=None, signer=None, **changes):
        resource, ends = self.plan.default_bundle.access.resources[key], self.now + 10 * MINUTE
        row = personal_row(ALICE.subject, groups, resource, "default", self.now, ends, approval)
        return certified(replace(row, **changes), signer or self.authority)

    def judged(self, row, bundle=None):
        return self.outcome(row, row.destination, [Candidate(row, None, ())], bundle)


@pytest.fixture
def office():
    return Office(people_gateway(), backend(), STAFF)


def test_a_row_counts_until_it_ends(office):
    row = office.row()
    assert office.judged(row) == "allow"
    office.wait(10)
    assert office.judged(row) == "permission_expired"


def test_a_gateway_whose_clock_is_a_little_behind_accepts_a_new_row(office):
    assert office.judged(office.row(not_before=office.now + MINUTE / 2)) == "allow"
    assert office.judged(office.row(not_before=office.now + 2 * MINUTE)) != "allow"


def test_a_row_counts_only_for_its_own_key(office):
    registry = [Candidate(office.row(), None, ())]
    assert office.outcome(Agent("user:alice"), API, registry) == "no_permission"


@pytest.mark.parametrize("role", [Role.USER, Role.GATEWAY, Role.CONNECTOR, Role.OPERATOR])
def test_no_other_role_signs_for_people(office, role):
    assert office.judged(office.row(signer=office.ca.issue(role, office.now))) == "bad_signature"


def test_only_our_authority_signs(office):
    foreign = CertificateAuthority.generate(office.now).issue(Role.AUTHORITY, office.now)
    lapsed = office.ca.issue(Role.AUTHORITY, office.now - timedelta(days=31))
    assert office.judged(office.row(signer=foreign)) == "bad_signature"
    assert office.judged(office.row(signer=lapsed)) == "signer_inactive"
    assert office.judged(replace(office.row(), certificate=b"junk")) == "bad_signature"


def test_groups_and_approval_are_signed(office):
    row = office.row(groups=("guests",))
    assert office.judged(row) == "not_permitted"
    for edit in ({"groups": ("staff",)}, {"approval": "0" * 16}):
        edited = replace(row, mandate=replace(row.mandate, **edit))
        assert office.judged(edited) == "bad_signature"


def test_the_authority_signs_only_for_a_person_one_resource_and_an_hour(office):
    assert office.judged(office.row(not_after=office.now + 60 * MINUTE)) == "allow"
    for changes in (
        {"not_after": office.now + 61 * MINUTE},
        {"subject": AGENT.subject},
        {"mandate": Mandate(groups=("staff",))},
        {"mandate": Mandate(groups=("staff",), resource=API_KEY, remaining_hops=1)},
        {"mandate": Mandate(groups=("staff",), resource=API_KEY, root_actor="user:bob")},
    ):
        assert office.judged(office.row(**changes)) == "not_delegated"


def test_a_signing_key_cannot_sign_for_a_person():
    office = Office(people_gateway(), backend(), STAFF, signing_key(API), permission(AGENT, API))
    (honest,) = office.registry()
    key = keys.load_private_key(office.generated["platform"])
    row = replace(honest.row, subject=ALICE.subject).signed_by(key)
    assert office.outcome(AGENT, API) == "allow"
    assert office.outcome(ALICE, API, [replace(honest, row=row)]) == "bad_signature"


def test_a_row_is_for_one_gateway_and_one_resource(office):
    office.apply(people_gateway(), backend(), backend(name="other"), STAFF)
    assert office.judged(office.row(key_id="authority/second")) == "not_permitted"
    other = "other.default.gatepass.internal:80"
    assert office.judged(office.row(destination=other)) == "claim_changed"


def test_a_session_that_the_bundle_revokes_is_refused_whatever_postgres_says(office):
    revoked = {keys.fingerprint(ALICE.subject.key): office.now + 60 * MINUTE}
    bundle = office.plan.default_bundle.model_copy(update={"revoked_nodes": revoked})
    assert office.judged(office.row(), bundle) == "permission_revoked"


@pytest.mark.parametrize(
    ("documents", "outcome"),
    [
        ([people_gateway(), backend()], "not_permitted"),
        ([gateway(), backend(), STAFF], "not_permitted"),
        ([people_gateway(), STAFF], "claim_changed"),
    ],
    ids=["no policy", "no login", "no resource"],
)
def test_a_row_counts_only_while_all_behind_it_stands(office, documents, outcome):
    row = office.row()
    office.apply(*documents)
    assert office.judged(row) == outcome


def test_a_policy_that_comes_to_need_an_approval_refuses_a_row_without_one(office):
    plain, approved = office.row(), office.row(approval="0" * 16)
    careful = 'permit(principal, action in Action::"use", resource) when { context.approved };'
    office.apply(people_gateway(), backend(), access_policy(careful))
    assert (office.judged(plain), office.judged(approved)) == ("approval_required", "allow")


def test_a_policy_that_reads_the_time_is_asked_again(office):
    early = (
        'permit(principal, action in Action::"use", resource) '
        'when { context.now < datetime("2030-01-01T00:03:00Z") };'
    )
    office.apply(people_gateway(), backend(), access_policy(early))
    row = office.row()
    assert office.verdict(row, API, [Candidate(row, None, ())]).until == office.now + MINUTE
    office.wait(3)
    assert office.judged(row) == "not_permitted"


def test_a_person_reaches_only_the_addresses_of_a_tenants_delegation():
    delegation = {"destination": "*.db.example.com:5432", "networks": ["10.20.0.0/16"]}
    tenant = signing_key(delegation, namespaces=["shop"]), db_service(DB, namespace="shop")
    office = Office(people_gateway(allowedNamespaces=["shop"]), STAFF, *tenant)
    row = office.row(DB_KEY)
    allow = office.verdict(row, DB, [Candidate(row, None, ())])
    assert allow.claim.key == DB_KEY
    assert allow.grant_for(ip_address("10.20.0.1"))
    assert not allow.grant_for(ip_address("10.21.0.1"))
    assert not allow.grant_for(ip_address("127.0.0.1"))

    office.apply(people_gateway(allowedNamespaces=["shop"]), STAFF, *tenant, db_service(DB))
    assert office.judged(row) == "claim_changed"


def test_a_person_gets_nothing_unread_where_a_delegation_requires_inspection():
    def outcome(**delegation):
        key = signing_key({"destination": DB, **delegation})
        office = Office(people_gateway(), STAFF, key, db_service(DB, tlsMode="passthrough"))
        return office.judged(office.row("DBService default/appdb"))

    assert (outcome(), outcome(inspect="required")) == ("allow", "inspection_required")


@pytest.mark.parametrize(
    ("destination", "entity"),
    [(API, 'Backend::"default/api"'), ("raw.example.com:22", 'Destination::"raw.example.com:22"')],
)
def test_an_agent_needs_no_permit_and_a_forbid_binds_it(destination, entity):
    usual = backend(), signing_key(destination), permission(AGENT, destination)
    office = Office(*usual, STAFF)
    assert office.outcome(AGENT, destination) == "allow"
    office.apply(*usual, access_policy(f"forbid(principal, action, resource == {entity});", "no"))
    denial = office.verdict(AGENT, destination)
    assert (denial.reason, denial.policies) == ("forbidden_by_policy", ("default/no",))


def test_a_sub_agent_is_judged_as_the_holder_of_its_root(office):
    row = replace(office.row(), mandate=Mandate(root_actor="agent-alpha", on_behalf_of="user:bob"))
    who = principal_of(row)
    assert (who.identity, who.is_person, who.on_behalf_of) == ("agent-alpha", False, "user:bob")


def test_groups_stay_text_in_the_signed_row():
    mandate = Mandate(groups=('a"\nresource=x', "é"), resource=API_KEY, approval="1")
    assert mandate.text.isascii()
    assert "\n" not in mandate.text
    assert read_mandate(mandate.text) == mandate


def test_a_connector_checks_a_persons_row_against_its_own_ca():
    plane = ControlPlane()
    catalogue = Catalogue((SERVICE,), "a", {"echo": Offer(name="echo", kind="tcp", authority="a")})

    def objection(resource="Backend default/tcp", role=Role.AUTHORITY, trusted=plane.ca):
        row = plane.row(subject=ALICE.subject, mandate=Mandate(resource=resource))
        sent = plane.order(row=certified(row, plane.ca.issue(role, plane.now)))
        order = Order.from_headers(dict(sent.headers()))
        assert order.destination == DESTINATION
        warrant = plane.warrant_text(signers={})
        found = check_order(order, catalogue, warrant, plane.now, [trusted.certificate])
        return found and found.code

    assert objection() is None
    assert objection(resource="Backend default/udp") == "not_covered"
    assert objection(role=Role.GATEWAY) == "bad_signature"
    assert objection(trusted=CertificateAuthority.generate(plane.now)) == "bad_signature"
