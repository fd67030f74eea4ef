import posixpath
from urllib.parse import unquote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gatepass.errors import InvalidValueError
from gatepass.http.paths import PathGlobs, _readings, read_path
from gatepass.permissions.bundle import Route
from gatepass_dataplane.backends.routes import RouteTable
from gatepass_dataplane.http.problems import ProblemError

PIECES = ("/", "/", "/", "v1", "admin", ".", "..", ";", ";x", "%2e", "%2E%2e", "%3b", "%2f", "%5c")
PIECES += ("%25", "%252e", "%252f", "%20", "%41", "%3f", "%00")
PATHS = st.lists(st.sampled_from(PIECES), max_size=9).map(lambda each: "/v1/" + "".join(each))


@pytest.mark.parametrize(
    ("raw", "normal"),
    [
        ("/", "/"),
        ("/v1/a/../b", "/v1/b"),
        ("/v1/%2e%2E/admin", "/admin"),
        ("/../../a", "/a"),
        ("/v1/./a/.", "/v1/a/"),
        ("/v1/..", "/"),
        ("/%7euser/%c3%a9", "/~user/%C3%A9"),
        ("/a//b", "/a//b"),
        ("/%E0%A4%85%F0%9F%98%80%E9", "/%E0%A4%85%F0%9F%98%80%E9"),
        ("/.well-known/a..b/...c", "/.well-known/a..b/...c"),
        ("/100%25", "/100%25"),
        ("/models/a:generate;v=1", "/models/a:generate;v=1"),
    ],
)
def test_the_normal_form(raw, normal):
    assert read_path(raw.encode()).normal.decode() == normal


@pytest.mark.parametrize(
    "raw",
    [
        *("*", "v1", "/a b", "/a\\b", "/a#b", "/%", "/%zz", "/é", "/" + "a" * 8192),
        *("/v1/..;/admin", "/v1/..%3b/admin", "/v1/.;x/a", "/v1/..%2fadmin", "/v1/..%5cadmin"),
        *("/v1/%252e%252e/admin", "/v1/..%20/admin", "/v1/a%00.json", "/v1/a%0d%0aX", "/v1/..%3f"),
        *("/v1/%c0%ae%c0%ae/admin", "/v1/..%c1%9cadmin", "/v1/..%e0%80%afa", "/v1/..%f0%80%80%afa"),
    ],
)
def test_a_path_that_servers_would_read_differently_is_refused(raw):
    with pytest.raises(InvalidValueError):
        read_path(raw.encode())


@pytest.mark.parametrize(
    ("pattern", "held", "not_held"),
    [
        ("/v1/*", "/v1 /v1/ /v1/a /v1/a/b", "/v10 /V1/a / /a/v1/b"),
        ("/*", "/ /a /a/b", ""),
        ("*", "/ /a/b", ""),
        ("/healthz", "/healthz", "/healthz/ /healthz/x /healthzz"),
        ("/repos/*/issues", "/repos/a/issues", "/repos/a/b/issues /repos/issues"),
        ("/repos/*/issues/*", "/repos/a/issues/1/x", "/repos/a/b/issues/1"),
        ("/a?/[b-c][^x]", "/a1/by", "/a//by /a1/bx /a1/dy"),
        (r"/a\*", "/a*", "/ab"),
        ("/**", "/a", "/a/b"),
    ],
)
def test_globs(pattern, held, not_held):
    globs = PathGlobs([pattern])
    assert [each for each in f"{held} {not_held}".split() if each in globs] == held.split()


def test_a_parameter_cannot_supply_the_ending_that_a_glob_asks_for():
    globs = PathGlobs(["/files/*.json"])
    assert all(each in globs for each in read_path(b"/files/a%20b.json").readings)
    for raw in (b"/files/key.pem;.json", b"/files/key.pem%3B.json", b"/files/key.pem%3F.json"):
        assert not all(each in globs for each in read_path(raw).readings)


def as_a_careless_server(path, decodings, drops_parameters):
    for _ in range(decodings):
        path = unquote(path).replace("\\", "/")
    if drops_parameters:
        path = "/".join(each.partition(";")[0] for each in path.split("/"))
    return posixpath.normpath(path)


@settings(max_examples=500)
@given(PATHS, st.integers(0, 2), st.booleans())
def test_what_is_allowed_under_a_prefix_stays_under_it(raw, decodings, drops_parameters):
    try:
        path = read_path(raw.encode())
    except InvalidValueError:
        return
    assert read_path(path.normal).normal == path.normal
    assert set(path.readings) == set(_readings(path.normal.decode()))
    if all(each in PathGlobs(["/v1/*"]) for each in path.readings):
        acted_on = as_a_careless_server(path.normal.decode(), decodings, drops_parameters)
        assert f"{acted_on}/".startswith("/v1/")


@pytest.mark.parametrize(
    ("raw", "outcome"),
    [
        *[(each, "/") for each in ("/", "/administrator", "/A", "/admin/../a", "/a//b", "/a;x")],
        *[(each, "/admin") for each in ("/admin", "/admin/", "/admin/A", "/a/../%61dmin/x")],
        *[
            (each, "bad_path")
            for each in ("/ADMIN", "//admin", "/admin;x", "/admin%2Fx", "/;/admin")
        ],
    ],
)
def test_a_path_has_one_route_under_every_reading(raw, outcome):
    table = RouteTable(
        Route(name=each, path_prefix=each, backend=None, policy=None) for each in ("/", "/admin")
    )
    try:
        found = table.find(read_path(raw.encode())).name
    except ProblemError as problem:
        found = problem.reason
    assert found == outcome
