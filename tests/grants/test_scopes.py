import pytest
from hypothesis import given
from hypothesis import strategies as st

from gatepass.errors import InvalidValueError
from gatepass.http.paths import read_path
from gatepass.permissions.scopes import Scopes


def allows(pattern, request, backend="api-v1"):
    method, path = request.encode().split(b" ")
    return Scopes(proxy_path=(pattern,)).allows_request([backend], method, read_path(path))


@pytest.mark.parametrize(
    ("pattern", "request_line", "is_allowed"),
    [
        ("*", "DELETE /a/b/c", True),
        ("api-v1::GET /v1/*", "GET /v1/a", True),
        ("api-v1::GET /v1/*", "get /v1/", True),
        ("api-v1::GET /v1/*", "GET /v1/a/b", False),
        ("api-v1::GET /v1/*", "GET /v1", False),
        ("api-v1::GET /v1/*", "GET /v10", False),
        ("api-v1::GET /v1/*", "POST /v1/a", False),
        ("api-v2::GET /v1/*", "GET /v1/a", False),
        ("api-*::* /v2/*", "PUT /v2/a", True),
        ("*::GET /*", "GET /a/b", False),
        ("*::GET /**", "GET /a/b", False),
        ("*::GET /healthz", "GET /healthz/x", False),
        ("*::{GET,HEAD} /v[^2]/?", "HEAD /v1/a", True),
        ("*::{GET,HEAD} /v[^2]/?", "HEAD /v2/a", False),
        ("*::GET /v1/*/*", "GET /v1/../admin", False),
        ("*::GET /v1/*", "GET /admin/../v1/a", True),
        ("*::GET /v1/*", "GET /v1/a%2Fb", False),
        ("*::GET /v1/*/read", "GET /v1/a%3F/read", False),
    ],
)
def test_a_request_is_in_scope_only_under_every_reading(pattern, request_line, is_allowed):
    assert allows(pattern, request_line) is is_allowed


@pytest.mark.parametrize(
    ("pattern", "protocol", "hint", "is_allowed"),
    [
        ("*", "udp", "", True),
        ("db::tcp db", "tcp", "db", True),
        ("db::tcp db", "tcp", "", False),
        ("db::tcp db", "udp", "db", False),
        ("cache::tcp db", "tcp", "db", False),
        ("*::tcp prod-*:5432", "tcp", "prod-1:5432", True),
        ("*::tcp prod-*:5432", "tcp", "prod-1:22", False),
        ("db::tcp *", "tcp", "", True),
        ("db::tcp", "tcp", "", True),
        ("db::tcp", "tcp", "replica", False),
        ("db::*", "ws", "replica", True),
    ],
)
def test_tunnel_targets(pattern, protocol, hint, is_allowed):
    assert Scopes(tunnel_target=(pattern,)).allows_tunnel(["db"], protocol, hint) is is_allowed


def test_each_scope_leaves_the_other_alone():
    assert Scopes(proxy_path=("a::GET /",)).allows_tunnel(["b"], "tcp", "")
    assert Scopes(tunnel_target=("a::tcp",)).allows_request(["b"], b"GET", read_path(b"/"))


@pytest.mark.parametrize(
    ("scopes", "complaint"),
    [
        ({"proxy_path": ()}, "1 to 64"),
        ({"proxy_path": ("GET /v1",)}, "a part is missing"),
        ({"proxy_path": ("*", "api::*")}, "must begin with `/`"),
        ({"proxy_path": ("api::get /v1",)}, "capitals"),
        ({"proxy_path": ("api::GET  /v1",)}, "a space too many"),
        ({"proxy_path": ("api::GET /[a",)}, "not closed"),
        ({"proxy_path": ("api::GET /a\n",)}, "printable"),
        ({"proxy_path": (f"a::GET /{'a' * 200}",) * 11}, "2048 bytes"),
        ({"tunnel_target": ("db::TCP *",)}, "tcp, udp or ws"),
        ({"tunnel_target": ("::tcp *",)}, "a part is missing"),
    ],
)
def test_a_malformed_scope_is_an_error_and_never_skipped(scopes, complaint):
    with pytest.raises(InvalidValueError, match=complaint):
        Scopes(**scopes)


PARENT = Scopes(("api::* /v1/*", "*::GET /docs/a*"), ("db::tcp *",))


@pytest.mark.parametrize(
    ("child", "complaint"),
    [
        (PARENT, None),
        (Scopes(("api::GET /v1/m*", "x::GET /docs/about"), ("db::tcp",)), None),
        (Scopes(PARENT.proxy_path), "tunnelTarget scope, which cannot be dropped"),
        (Scopes(None, PARENT.tunnel_target), "proxyPath scope, which cannot be dropped"),
        (Scopes(("*",), PARENT.tunnel_target), "covers '*'"),
        (Scopes(("*::GET /v1/a",), PARENT.tunnel_target), "covers"),
        (Scopes(("api::GET /v1/a/b",), PARENT.tunnel_target), "covers"),
        (Scopes(PARENT.proxy_path, ("db::*",)), "covers"),
    ],
)
def test_a_child_must_be_within_its_parent(child, complaint):
    fault = child.beyond(PARENT)
    assert complaint in fault if complaint else fault is None
    assert child.beyond(Scopes()) is None


_GLOBS = st.sampled_from(["a", "b", "ab", "*", "a*", "?", "[ab]", "[^a]", "{a,ab}", r"\*"])
_PATTERNS = st.builds("{}::GET /{}".format, _GLOBS, _GLOBS)


@given(_PATTERNS, st.lists(_PATTERNS, min_size=1, max_size=3))
def test_what_counts_as_narrower_allows_nothing_more(pattern, patterns):
    child, parent = Scopes((pattern,)), Scopes(tuple(patterns))
    texts = "a", "b", "ab", "c", "*", ""
    requests = [([name], b"GET", read_path(f"/{end}".encode())) for name in texts for end in texts]
    wider = [r for r in requests if child.allows_request(*r) and not parent.allows_request(*r)]
    assert not wider or child.beyond(parent)
