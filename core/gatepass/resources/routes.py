"""A Gateway's listener for callers from outside, and its routes."""

from collections.abc import Iterator
from typing import Annotated

from pydantic import AfterValidator, Field, StrictStr

from gatepass.errors import InvalidValueError
from gatepass.http.paths import read_path
from gatepass.resources.backend import Backend
from gatepass.resources.base import Fault, Model, Ref
from gatepass.resources.fields import LABEL, Name, matching
from gatepass.resources.workload import Exposure

MAX_ROUTES = 256


def _parse_prefix(text: str) -> str:
    path = read_path(text.encode())
    prefix = path.normal.decode()
    # Were it not plain, a request could lie under it for one server and not for another.
    if path.has_encoded_slash or any(each in prefix for each in ("//", ";", "?", "*")):
        raise InvalidValueError(
            "must be a plain path, with no `//`, `;`, `?`, `*` or encoded slash"
        )
    return prefix.rstrip("/") or "/"


class HttpRoute(Model):
    name: Name = Field(description="What AAuthPolicies and audit records call it.")
    path_prefix: Annotated[StrictStr, Field(max_length=1024), AfterValidator(_parse_prefix)] = (
        Field(default="/", description="It matches whole segments, and the longest one wins.")
    )
    backend_ref: Annotated[
        StrictStr,
        Field(max_length=317),
        matching(rf"({LABEL}/)?{LABEL}(\.{LABEL})*", "a Backend's `name` or `namespace/name`"),
    ] = Field(description="A Backend, as `namespace/name`, or `name` for the administrator's.")

    def backend(self, admin_namespace: str) -> Ref:
        namespace, _, name = self.backend_ref.rpartition("/")
        return Ref(Backend.kind, namespace or admin_namespace, name)


class CertificateRef(Model):
    name: Name = Field(description="The name of the Secret.")


class HttpListener(Model):
    routes: tuple[HttpRoute, ...] = Field(
        default=(),
        max_length=MAX_ROUTES,
        description="Which Backend serves which paths. A route that no AAuthPolicy governs denies.",
    )
    certificate_ref: CertificateRef | None = Field(
        default=None,
        description="A Secret of the administrator's, with `tls.crt` and `tls.key`. Without it, "
        "the listener speaks plain HTTP.",
    )
    service: Exposure = Field(
        default_factory=Exposure,
        description="The Service through which callers reach it. It exists while there are routes.",
    )

    def faults(self) -> Iterator[Fault]:
        names, prefixes = set[str](), dict[str, str]()
        for index, route in enumerate(self.routes):
            if route.name in names:
                yield Fault(("routes", index, "name"), f"another route is named {route.name}")
            if other := prefixes.get(route.path_prefix):
                message = f"route {other} has the prefix {route.path_prefix} already"
                yield Fault(("routes", index, "pathPrefix"), message)
            names.add(route.name)
            prefixes.setdefault(route.path_prefix, route.name)
