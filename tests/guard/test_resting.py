"""A costly `allow` rests. No caller may be able to bring that upon others."""

import gc
from types import SimpleNamespace

import pytest

from gatepass_dataplane.aauth import allowing

OK, RESTING = (200, None), (503, "allow_too_costly")
ALLOW = "!request.path.startsWith('/admin/') && !('x-debug' in request.headers)"


@pytest.mark.parametrize(
    ("path", "padding"), [("/a", 8000), ("/a%252Fb;x//c%3Fd%253B/%2525e;f%253Fg", 0)]
)
async def test_bulky_requests_put_only_their_like_to_rest(door, hwk, monkeypatch, path, padding):
    async def bulky():
        return (await door.send(door.sign(hwk, path) | {"x-pad": "a" * padding}, path)).outcome

    door.govern(allow=ALLOW)
    with monkeypatch.context() as patch:
        patch.setattr(allowing, "FREE_SECONDS", -1)
        assert await bulky() == OK
    assert await bulky() == RESTING
    assert (await door.ask(hwk)).outcome == OK


async def test_collecting_garbage_is_not_charged_to_an_expression(door, hwk, monkeypatch, stack):
    """By this clock, each collection takes seconds and nothing else takes any time."""
    pauses = []
    clock = SimpleNamespace(monotonic=lambda: 0.0, thread_time=lambda: len(pauses))
    monkeypatch.setattr(allowing, "time", clock)
    door.govern(allow=ALLOW)
    gc.callbacks.append(lambda phase, _: pauses.append(phase))
    stack.callback(gc.callbacks.pop)
    stack.callback(gc.set_threshold, *gc.get_threshold())
    gc.set_threshold(1, 10, 1 << 30)
    assert [(await door.ask(hwk)).outcome for _ in range(2)] == [OK, OK]
    assert pauses
