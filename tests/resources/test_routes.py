"""A Gateway's routes, and the name by which a Backend is reached."""

import pytest

from gatepass.resources.manifests import parse_object
from gatepass.resources.problems import InvalidResourcesError
from tests.support.policy import backend, gateway, route


def routes(*written):
    return parse_object(gateway(http={"routes": list(written)})).spec.http.routes


@pytest.mark.parametrize(
    ("written", "normal"), [("/", "/"), ("/v1/", "/v1"), ("/a/../%62", "/b"), ("/a%3fb", "/a%3Fb")]
)
def test_a_prefix_is_put_in_normal_form(written, normal):
    assert routes(route(prefix=written))[0].path_prefix == normal


@pytest.mark.parametrize(
    ("written", "field"),
    [
        *(
            ([route(prefix=each)], "pathPrefix")
            for each in ("v1", "/v1/*", "/a//b", "/a%2Fb", "/?")
        ),
        ([route(), route("other", "/x/..")], "pathPrefix"),
        ([route(), route(prefix="/other")], "name"),
        ([route(backend="a/b/c")], "backendRef"),
    ],
)
def test_a_route_that_could_be_misread_is_refused(written, field):
    with pytest.raises(InvalidResourcesError) as refused:
        routes(*written)
    (problem,) = refused.value.problems
    assert problem.field == f"spec.http.routes[{len(written) - 1}].{field}"


def test_a_backends_name_must_make_a_host_name():
    assert parse_object(backend(name="x" * 63)).internal_name.is_internal
    with pytest.raises(InvalidResourcesError, match="must fit in a host name"):
        parse_object(backend(name="x" * 64))
