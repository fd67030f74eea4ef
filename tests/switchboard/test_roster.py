"""Which instance serves, as a law over any history."""

from dataclasses import dataclass
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gatepass.times import BEGINNING
from gatepass_dataplane.switchboard.instances import Instance
from gatepass_dataplane.switchboard.roster import Roster, Seat
from gatepass_dataplane.switchboard.shares import LEAST_BYTES, Pace, Shares
from gatepass_dataplane.switchboard.trust import RejectedError

SERVICE = "default/tools"
STEPS = st.tuples(
    st.sampled_from(["add", "add", "remove", "rest", "wake", "flip"]),
    st.sampled_from("abc"),
    st.booleans(),
    st.integers(0, 9),
)


@dataclass
class Line:
    is_healthy: bool = True


@given(st.lists(STEPS, max_size=25))
def test_the_healthy_come_first_then_the_local_and_of_one_name_the_newer(steps):
    roster, seats, resting = Roster(), [], set()

    def is_healthy(seat):
        return seat.line.is_healthy and seat.instance not in resting

    for moment, (step, name, is_local, index) in enumerate(steps):
        seat = seats[index % len(seats)] if seats else None
        if step == "add" or seat is None:
            instance = Instance(SERVICE, name, (), is_local)
            seats.append(Seat(instance, Line(), BEGINNING + timedelta(moment)))
            roster.add(seats[-1])
        elif step == "remove":
            seats.remove(seat)
            roster.remove([seat.instance])
        elif step == "rest":
            resting.add(seat.instance)
            roster.rest(seat.instance, until=1)
        elif step == "wake":
            resting.clear()
            roster.wake_rested(now=1)
        else:
            seat.line.is_healthy = not seat.line.is_healthy
            roster.reconsider()

        serving = []
        for each in "abc":
            named = [seat for seat in seats if seat.instance.name == each]
            newest = ([*filter(is_healthy, named)] or named or [None])[-1]
            assert roster.seat(SERVICE, each) == newest
            here = roster.local_seat(SERVICE, each)
            assert bool(here) == any(seat.instance.is_local for seat in named)
            serving += [newest] if newest else []
        healthy = [*filter(is_healthy, serving)] or serving
        best = [seat for seat in healthy if seat.instance.is_local] or healthy
        assert roster.pick(SERVICE) in ([seat.instance for seat in best] or [None])
        assert roster.pick("team/tools") is None


def test_a_gateway_is_full_whatever_the_namespaces():
    shares = Shares(namespace=2 * LEAST_BYTES, total=3 * LEAST_BYTES)
    shares.charge("first", ["a/x", "b/x"])
    shares.charge("first", ["a/x", "a/y"], 2 * LEAST_BYTES)
    with pytest.raises(RejectedError, match="namespace a has used"):
        shares.charge("second", ["b/x", "a/x"])
    shares.charge("second", ["b/x"])
    with pytest.raises(RejectedError, match="all the connectors"):
        shares.charge("third", ["c/x"])
    shares.release("first")
    shares.charge("third", ["a/x"], 2 * LEAST_BYTES)


def test_a_namespace_gets_a_burst_of_time_and_then_a_tenth():
    pace = Pace()
    pace.spend(["a/x"], 1.0, now=0)
    assert pace.delay(["a/x"], now=0) == 0
    pace.spend(["a/y"], 0.5, now=0)
    pace.forget_paid(now=1)
    assert pace.delay(["b/x", "a/x"], now=1) == pytest.approx(4)
    assert pace.delay(["b/x"], now=1) == pace.delay(["a/x"], now=5) == 0
