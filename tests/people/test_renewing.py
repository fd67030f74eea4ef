"""The pace at which a client renews its grant."""

from datetime import timedelta
from types import SimpleNamespace

import pytest

from gatepass.errors import GatepassError
from gatepass.people import grants
from gatepass.people.sessions import NotLoggedInError
from gatepass.times import utc_now


async def test_an_outage_is_retried_at_a_steady_pace_until_the_session_ends(monkeypatch):
    pauses, person = [], SimpleNamespace(not_after=utc_now() + timedelta(hours=1))

    async def unreachable(*_):
        raise GatepassError("the authority does not answer")

    async def note(seconds):
        pauses.append(seconds)
        if len(pauses) == 10:
            person.not_after -= timedelta(hours=2)

    monkeypatch.setattr(grants, "_pass", note)
    with pytest.raises(NotLoggedInError):
        await grants._renew_forever(SimpleNamespace(call=unreachable, person=person), "a", 600)
    assert pauses == [300, *[5] * 9]
