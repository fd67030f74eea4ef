import pytest

from gatepass.destinations import Destination
from gatepass_dataplane.connector.redialling import LONGEST_PAUSE, STEADY_SECONDS, Redialling

A, B, C = (Destination(name, 8443) for name in "abc")


def after_a_long_outage(chance=1):
    redialling = Redialling(lambda: chance)
    return redialling, [redialling.next([A])[1] for _ in range(100)]


def test_gateways_are_tried_in_turn_as_the_list_changes():
    redialling = Redialling(lambda: 0.5)
    lists = [A, B], [A, B], [A, B], [B, C], [B, C], [C]
    assert [redialling.next(each)[0] for each in lists] == [A, B, A, B, C, C]


def test_a_pause_adds_little_to_a_short_outage_and_has_a_ceiling():
    _, pauses = after_a_long_outage()
    assert pauses[0] == 0
    assert pauses == sorted(pauses)
    assert max(pause for index, pause in enumerate(pauses) if sum(pauses[:index]) < 4) <= 1
    assert pauses[-1] == LONGEST_PAUSE


def test_chance_spreads_a_fleet():
    assert after_a_long_outage(chance=0)[1][-1] == LONGEST_PAUSE / 2


@pytest.mark.parametrize(("lasted", "pause"), [(STEADY_SECONDS, 0.2), (0.01, 2)])
def test_only_a_steady_link_starts_the_pauses_afresh(lasted, pause):
    redialling, _ = after_a_long_outage()
    redialling.link_lasted(lasted)
    assert redialling.next([A])[1] == pause
