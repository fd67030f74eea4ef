"""A request in the words of RBAC."""

import pytest

from gatepass_dataplane.kube.requests import Act, read_act

PODS = "/api/v1/namespaces/shop/pods"


@pytest.mark.parametrize(
    ("line", "act"),
    [
        ("GET /version", Act("get")),
        ("POST /", Act("post")),
        ("GET /api/v1", Act("get")),
        ("GET /apis/apps/v1/", Act("get")),
        ("GET /api/v1/nodes", Act("list", "", "nodes")),
        (f"GET {PODS}?limit=1&watch=true", Act("watch", "", "pods", None, "shop")),
        (f"GET {PODS}?watch", Act("watch", "", "pods", None, "shop")),
        (f"GET {PODS}?watch=False&watch=1", Act("list", "", "pods", None, "shop")),
        (f"HEAD {PODS}/web?watch=1", Act("get", "", "pods", None, "shop", "web")),
        (f"DELETE {PODS}", Act("deletecollection", "", "pods", None, "shop")),
        (f"DELETE {PODS}/web", Act("delete", "", "pods", None, "shop", "web")),
        (f"POST {PODS}/web/exec?command=ls", Act("create", "", "pods", "exec", "shop", "web")),
        (f"POST {PODS}/web%2Fexec", Act("create", "", "pods", "exec", "shop", "web")),
        (f"GET {PODS}/web/proxy/a/b", Act("get", "", "pods", "proxy", "shop", "web")),
        ("GET /api/v1/watch/namespaces/shop/pods", Act("watch", "", "pods", None, "shop")),
        ("GET /api/v1/namespaces", Act("list", "", "namespaces")),
        ("GET /api/v1/namespaces/shop", Act("get", "", "namespaces", None, "shop", "shop")),
        (
            "PUT /api/v1/namespaces/shop/finalize",
            Act("update", "", "namespaces", "finalize", "shop", "shop"),
        ),
        (
            "PATCH /apis/apps/v1/namespaces/shop/deployments/web/scale",
            Act("patch", "apps", "deployments", "scale", "shop", "web"),
        ),
    ],
)
def test_a_request_is_named_as_the_api_server_names_it(line, act):
    method, target = line.split()
    path, _, query = target.partition("?")
    assert read_act(method, path, query) == act
