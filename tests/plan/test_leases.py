from dataclasses import replace
from datetime import timedelta

from hypothesis import given, settings
from hypothesis import strategies as st

from gatepass import keys
from gatepass.resources.base import Ref
from gatepass_operator.plan.events import events_between
from gatepass_operator.plan.narrowing import narrowed
from gatepass_operator.plan.revocations import Mark
from tests.support.policy import Agent, permission, secret, signed_offline, signing_key

API, DB = "api.example.com:443", "db.example.com:5432"
KEY = signing_key(API, DB)
AGENT = Agent()
GRANT = Ref("Permission", "default", "grant")


def at(minutes):
    return f"2030-01-01T{minutes // 60:02}:{minutes % 60:02}:00Z"


def test_a_lease_is_short_and_renewed_at_half_time(world):
    first = world.apply(KEY, permission(AGENT, API))
    (lease,) = world.rows
    assert lease.not_after - lease.not_before == timedelta(minutes=30)
    assert first.next_change == world.now + timedelta(minutes=15)
    earlier = world.registry()
    world.wait(14)
    assert world.rows == [lease]
    renewed = world.wait(1)
    assert world.rows[0].permission_id == lease.permission_id
    assert world.rows[0].not_after == lease.not_after + timedelta(minutes=15)
    assert renewed.default_bundle is first.default_bundle
    assert world.outcome(AGENT, API, earlier) == "allow"
    assert [event for event, _ in events_between(first, renewed)] == ["permission.renewed"]


def test_the_same_inputs_change_nothing(world):
    first = world.apply(KEY, permission(AGENT, API))
    second = world.apply(KEY, permission(AGENT, API))
    assert not second.replanned
    assert second.bundles is first.bundles
    assert not list(events_between(first, second))


def test_one_change_touches_one_permission(world):
    many = [permission(AGENT, API, name=f"p{index}") for index in range(50)]
    first = world.apply(KEY, *many)
    second = world.apply(KEY, *many, permission(AGENT, DB))
    assert set(second.replanned) == {GRANT}
    assert all(second.permissions[ref] is each for ref, each in first.permissions.items())


def test_every_limit_clamps_the_lease(world):
    for key, grant in (
        (KEY, permission(AGENT, API, notAfter=at(7))),
        (signing_key(API, notAfter=at(7)), permission(AGENT, API)),
        (signing_key({"destination": API, "notAfter": at(7)}), permission(AGENT, API)),
    ):
        world.apply(key, grant)
        assert world.rows[0].not_after == world.plan.next_change == world.now + timedelta(minutes=7)
    world.wait(7)
    assert (world.reason(), world.outcome(AGENT, API)) == ("Expired", "permission_expired")


def test_nothing_is_signed_before_its_time(world):
    world.apply(KEY, permission(AGENT, API, notBefore=at(5)))
    assert (world.reason(), world.rows) == ("NotYetValid", [])
    assert world.plan.next_change == world.now + timedelta(minutes=5)
    world.wait(5)
    assert world.outcome(AGENT, API) == "allow"


def test_a_gateway_whose_clock_is_behind_takes_a_new_lease(world):
    world.apply(KEY, permission(AGENT, API))
    world.now -= timedelta(seconds=30)
    assert world.outcome(AGENT, API) == "allow"
    world.now -= timedelta(minutes=5)
    assert world.outcome(AGENT, API) == "permission_not_yet_valid"


def test_deleting_revokes_every_lease_and_creating_anew_restores_none(world):
    world.apply(KEY, permission(AGENT, API))
    kept = world.registry()
    world.wait(15)
    kept += world.registry()
    world.apply(KEY)
    assert world.outcome(AGENT, API, kept) == "permission_withdrawn"
    world.apply(KEY, permission(AGENT, API))
    assert world.outcome(AGENT, API) == "allow"
    assert world.outcome(AGENT, API, kept) == "permission_withdrawn"


def test_the_bundle_forgets_a_revocation_once_it_is_moot(world):
    for name in ("first", "second"):
        world.wait(40)
        world.apply(KEY, permission(AGENT, API, name=name))
        (lease,) = world.rows
        assert list(world.apply(KEY).default_bundle.revoked) == [lease.permission_id]


def test_what_was_deleted_while_the_control_plane_was_down_is_void(world):
    world.apply(KEY, permission(AGENT, API))
    kept = world.registry()
    world.wait(1)
    world.restart()
    world.apply(KEY)
    assert world.outcome(AGENT, API, kept) == "permission_withdrawn"


def test_leases_end_with_the_enrolment(world):
    pod = Agent("system:serviceaccount:default:bot")
    world.apply(KEY, permission("bot", API))
    assert (world.reason(), world.rows) == ("InForce", [])
    world.enrol(pod, minutes=10)
    world.wait()
    kept = world.registry()
    assert world.rows[0].not_after == world.now + timedelta(minutes=10)
    world.enrolments.clear()
    world.wait()
    assert world.outcome(pod, API, kept) == "permission_withdrawn"


def test_a_revocation_in_the_registry_lasts_until_the_permission_is_created_anew(world):
    world.apply(KEY, permission(AGENT, API, DB, uid="1"))
    kept = world.registry()
    world.wait(marks=[Mark(GRANT, API)])
    assert world.outcome(AGENT, API, kept) == "permission_withdrawn"
    world.apply(KEY, permission(AGENT, DB, uid="1"))
    world.apply(KEY, permission(AGENT, API, DB, uid="1"))
    world.wait(20)
    assert world.reason() == "Revoked"
    assert (world.outcome(AGENT, API), world.outcome(AGENT, DB)) == ("no_permission", "allow")
    world.apply(KEY, permission(AGENT, API, DB, uid="2"))
    assert (world.reason(), world.outcome(AGENT, API)) == ("InForce", "allow")


class TestOffline:
    signer = Agent()
    key = signing_key(API, DB, publicKey=signer.public_pem)
    grant = permission(AGENT, API, notBefore=at(0), notAfter=at(10))

    def test_a_row_counts_only_while_the_bundle_lists_it(self, world):
        world.apply(self.key, signed_offline(self.grant, self.signer.key))
        kept = world.registry()
        assert world.outcome(AGENT, API) == "allow"
        world.apply(self.key)
        assert world.outcome(AGENT, API, kept) == "permission_withdrawn"

    def test_a_missing_wrong_or_outdated_signature_is_refused(self, world):
        extended = signed_offline(self.grant, self.signer.key)
        extended["spec"]["notAfter"] = at(11)
        for grant in (self.grant, signed_offline(self.grant, keys.generate_key()), extended):
            world.apply(self.key, grant)
            assert (world.reason(), world.rows) == ("BadSignature", [])

    def test_the_delegation_must_last_as_long_as_the_row(self, world):
        key = signing_key({"destination": API, "notAfter": at(9)}, publicKey=self.signer.public_pem)
        world.apply(key, signed_offline(self.grant, self.signer.key))
        assert (world.reason(), world.rows) == ("NotDelegated", [])

    def test_a_signature_from_git_does_not_pass_for_a_lease(self, world):
        key = (
            signing_key(API, secretRef={"name": "s"}),
            secret("s", key=self.signer.key_pem.decode()),
        )
        world.apply(*key, signed_offline(self.grant, self.signer.key))
        kept = world.registry()
        assert world.outcome(AGENT, API) == "allow"
        world.restart()
        world.apply(*key)
        assert world.outcome(AGENT, API, kept) == "permission_withdrawn"

    def test_a_long_row_does_not_pass_for_a_lease_of_the_same_key(self, world):
        key = signing_key(API, secretRef={"name": "s"})
        world.apply(key, secret("s", key=self.signer.key_pem.decode()), permission(AGENT, API))
        (lease,) = world.registry()
        long = replace(lease.row, not_after=world.now + timedelta(days=2)).signed_by(
            self.signer.key
        )
        assert world.outcome(AGENT, API, [replace(lease, row=long)]) == "permission_withdrawn"


STEPS = st.lists(
    st.tuples(
        st.sampled_from([0, 0, 1, 14, 16, 40]),
        st.sets(st.sampled_from([API, DB])),
        st.sampled_from([None, 10, 25, 90]),
        st.sampled_from(["platform", "second", "absent"]),
        st.booleans(),
    ),
    max_size=8,
)


@settings(max_examples=150)
@given(STEPS)
def test_no_row_ever_written_grants_more_than_todays_policy(new_world, steps):
    """The database's owner keeps a copy of everything, and offers it all at every moment."""
    world, hoard = new_world(), []
    start, signing_keys = world.now, (KEY, signing_key(API, DB, name="second"))
    for minutes, granted, end, key, restarts in steps:
        world.now += timedelta(minutes=minutes, microseconds=1)
        if restarts:
            world.restart()
        grants = [permission(AGENT, *granted, key=key, notAfter=end and at(end))] if granted else []
        world.apply(*signing_keys, *grants)
        hoard += world.registry()
        planned_at = world.now
        for later in (0, 12, 29):  # with the control plane down meanwhile
            world.now = planned_at + timedelta(minutes=later)
            is_due = key != "absent" and (end is None or world.now < start + timedelta(minutes=end))
            for destination in (API, DB):
                is_allowed = world.outcome(AGENT, destination, hoard) == "allow"
                assert is_allowed <= (is_due and destination in granted)
                if later <= 12:
                    assert is_allowed == (is_due and destination in granted)
        world.now = planned_at


def test_a_clock_that_steps_back_voids_no_new_lease(world):
    world.apply(KEY)
    world.now -= timedelta(seconds=1)
    world.apply(KEY, permission(AGENT, API))
    assert world.outcome(AGENT, API) == "allow"


DELEGATIONS = st.lists(
    st.fixed_dictionaries(
        {"destination": st.sampled_from([API, "*.example.com:443", "*.com:443"])},
        optional={"inspect": st.just("required"), "notAfter": st.just(at(5))},
    ),
    min_size=1,
    unique_by=lambda each: each["destination"],
)


@given(DELEGATIONS, st.sampled_from([API, "*.example.com:443", "*.com:443"]))
def test_revoking_a_delegation_never_allows_more(new_world, delegations, revoked):
    world = new_world()
    world.apply(signing_key(*delegations), permission(AGENT, API))
    before = world.outcome(AGENT, API)
    world.wait(marks=[Mark(Ref("SigningKey", "", "platform"), revoked)])
    assert (world.outcome(AGENT, API) == "allow") <= (before == "allow")


@given(DELEGATIONS, DELEGATIONS, st.booleans(), st.sampled_from([0, 6]))
def test_an_unwritten_plan_allows_only_what_both_do(new_world, first, second, is_kept, later):
    world = new_world()
    old = world.apply(signing_key(*first), permission(AGENT, API)).default_bundle
    registry = world.registry()
    new = world.apply(signing_key(*second), *[permission(AGENT, API)] * is_kept).default_bundle
    world.now += timedelta(minutes=later)
    by_old, by_new, by_both = (
        world.outcome(AGENT, API, registry, bundle) == "allow"
        for bundle in (old, new, narrowed(old, new))
    )
    assert by_both <= (by_old and by_new)
    if first == second and is_kept:
        assert by_both == by_old


def test_a_flood_of_withdrawals_voids_earlier_leases_instead_of_filling_the_bundle(world):
    world.restart(max_revoked=5)
    world.apply(
        KEY, permission(AGENT, DB), *(permission(AGENT, API, name=f"p{n}") for n in range(6))
    )
    kept = world.registry()
    world.wait(1)
    assert not world.apply(KEY, permission(AGENT, DB)).default_bundle.revoked
    assert world.outcome(AGENT, API, kept) == "permission_withdrawn"
    assert world.outcome(AGENT, DB) == "allow"


def test_a_revocation_leaves_the_bundle_without_a_further_change(world):
    world.apply(KEY, permission(AGENT, API))
    world.apply(KEY)
    for _ in range(3):
        if world.plan.default_bundle.revoked:
            world.now = world.plan.next_change
            world.wait()
    assert not world.plan.default_bundle.revoked
    assert world.now.year == 2030


def test_a_longer_lease_needs_no_new_bundle(world):
    old = world.apply(KEY, permission(AGENT, API)).default_bundle
    world.restart(lease=timedelta(hours=2))
    world.wait()
    assert world.outcome(AGENT, API, bundle=old) == "allow"
