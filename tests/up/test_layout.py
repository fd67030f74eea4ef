"""Which paths `up --enforce` hides, and which it keeps from being moved."""

import pytest

from gatepass.errors import GatepassError
from gatepass_cli.sandbox.layout import lay_out


@pytest.fixture
def home(tmp_path):
    for name in ("state/postgres", "policy", "disk/data", "teams/a", "releases/1"):
        (tmp_path / name).mkdir(parents=True)
    return tmp_path.resolve()


def below(home, paths):
    return [path.removeprefix(f"{home}/") for path in paths if path.startswith(f"{home}/")]


def test_what_links_lead_to_is_hidden_if_up_reads_it(home):
    (home / "README").touch()
    (home / "disk/ca").touch()
    links = {
        "state/postgres/data": "disk/data",
        "state/ca.key": "disk/ca",
        "state/stale": "gone",
        "policy/a": "teams/a",
        "policy/README": "README",
        "teams/a/back": "policy",
    }
    for link, target in links.items():
        (home / link).symlink_to(home / target)
    layout = lay_out([home / "state"], [home / "policy"], [])
    assert below(home, layout.hidden) == ["disk/ca", "disk/data", "policy", "state", "teams/a"]
    assert below(home, layout.pinned) == ["README", "disk", "teams"]


def test_a_place_where_policy_could_yet_appear_is_hidden(home):
    (home / "policy/b").symlink_to(home / "teams/b")
    (home / "policy/.#lock").symlink_to(home / "editor")
    assert below(home, lay_out([], [home / "policy"], []).hidden) == ["policy", "teams/b"]


def test_a_link_on_the_way_is_pinned(home):
    (home / "current").symlink_to("teams/../releases/1")
    layout = lay_out([], [home / "current/policy.yaml"], [])
    assert below(home, layout.hidden) == ["releases/1/policy.yaml"]
    assert below(home, layout.pinned) == ["current", "releases", "releases/1", "teams"]


def test_a_loop_of_links_is_an_error(home):
    (home / "loop").symlink_to("loop")
    with pytest.raises(GatepassError, match="too many levels of symbolic links"):
        lay_out([], [home / "loop"], [])
