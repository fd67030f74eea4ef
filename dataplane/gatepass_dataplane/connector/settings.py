"""The connector's file, as a model."""

from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field, StrictBool, StrictStr

from gatepass.connectors.offers import MAX_OFFERS, InstanceName, ServiceName, check_glob_budget
from gatepass.destinations import Destination, parse_destination, parse_listen_address
from gatepass.errors import InvalidValueError
from gatepass.identities import check_identity
from gatepass.pki.certificates import DEFAULT_IDENTITY_OID, check_oid
from gatepass.pki.nodes import MAX_SERVICES
from gatepass.resources.base import Fault, Model
from gatepass.resources.fields import Duration, NamespaceName, at_most, written_as
from gatepass.tunnel.proxies import parse_proxy
from gatepass_dataplane.connector.backends import LocalBackend
from gatepass_dataplane.sidecar.settings import Surfaces

MAX_GATEWAYS = 16


def _parse_path(text: str) -> Path:
    if not text or "\0" in text:
        raise InvalidValueError("must be a path")
    return Path(text)


def _parse_gateway(text: str) -> Destination:
    if "@" in text:  # The usual message would quote what may be a proxy's password.
        raise InvalidValueError("must be host:port")
    return parse_destination(text)


def _parse_host(text: str) -> str:
    if (host := parse_destination(text).host) != text.strip().lower():
        raise InvalidValueError("must be a name or an address, with no port")
    return host


def _check_proxy(url: str) -> str:
    parse_proxy(url)
    return url


_Backends = Annotated[
    tuple[LocalBackend, ...], Field(max_length=MAX_OFFERS), BeforeValidator(check_glob_budget)
]
_Proxy = Annotated[StrictStr, Field(max_length=2048), AfterValidator(_check_proxy)]
_Path = Annotated[Path, written_as("path", _parse_path, str, native=Path, max_length=4096)]
_Gateway = Annotated[
    Destination, written_as("address", _parse_gateway, str, native=Destination, max_length=300)
]
_Listen = Annotated[
    Destination,
    written_as("address", parse_listen_address, str, native=Destination, max_length=300),
]


class Join(Model):
    token_file: _Path | None = None
    service_account_token_file: _Path | None = None
    ca_file: _Path | None = None

    def faults(self) -> Iterator[Fault]:
        if self.token_file and self.service_account_token_file:
            yield Fault(("tokenFile",), "give this or `serviceAccountTokenFile`, not both")
        elif self.service_account_token_file and not self.ca_file:
            yield Fault(("caFile",), "is required by `serviceAccountTokenFile`")
        elif self.ca_file and not self.service_account_token_file:
            yield Fault(("caFile",), "goes only with `serviceAccountTokenFile`: a token has its CA")


class Caller(Model):
    """Who the initiators and the relay act as. A connector's own key holds no permission."""

    identity: Annotated[StrictStr, AfterValidator(check_identity)] | None = None
    key_file: _Path | None = None
    ca_file: _Path | None = None
    service_account: StrictBool = False
    identity_oid: Annotated[StrictStr, AfterValidator(check_oid)] = DEFAULT_IDENTITY_OID
    namespace: NamespaceName | None = None
    """The one that `sv::NAME` means."""

    def faults(self) -> Iterator[Fault]:
        pinned = {"identity": self.identity, "keyFile": self.key_file, "caFile": self.ca_file}
        for name, value in pinned.items():
            if self.service_account and value:
                yield Fault((name,), "does not go with `serviceAccount`")
            elif not (self.service_account or value or name == "caFile"):
                yield Fault((name,), "is required, unless `serviceAccount` is true")


class Settings(Surfaces):
    gateways: tuple[_Gateway, ...] = Field(min_length=1, max_length=MAX_GATEWAYS)
    server_name: Annotated[StrictStr, AfterValidator(_parse_host)] | None = None
    transport: Literal["auto", "h2", "websocket"] = "auto"
    proxy: _Proxy | None = Field(default=None, repr=False)
    outer_ca_file: _Path | None = None
    state: _Path | None = None
    join: Join = Join()
    service: ServiceName | None = None
    services: tuple[ServiceName, ...] = Field(default=(), max_length=MAX_SERVICES)
    instance: InstanceName | None = None
    backends: _Backends | None = None
    """Without the list it neither joins nor registers. With an empty one it does both."""
    caller: Caller | None = None
    metrics: _Listen | None = None
    drain_timeout: Annotated[Duration, at_most("1h")] = timedelta(seconds=30)

    @property
    def named_services(self) -> tuple[str, ...]:
        return (self.service,) if self.service else self.services

    def needing_restart(self, running: "Settings") -> list[str]:
        """The fields that differ from those in use, and that a reload cannot change."""
        before = running._fixed()
        return [name for name, value in self._fixed().items() if value != before[name]]

    def _fixed(self) -> dict[str, object]:
        caller = self.caller
        return {
            "state": self.state,
            "instance": self.instance,
            "metrics": self.metrics,
            "initiators": self.initiators,
            "relay": self.relay,
            "caller.serviceAccount": caller and caller.service_account,
            "caller.namespace": caller and caller.namespace,
            "caller.identityOid": caller and caller.identity_oid,
            "join.serviceAccountTokenFile": self.join.service_account_token_file,
            "join.caFile": self.join.ca_file,
            "whether there is a list of backends": self.backends is None,
        }

    def faults(self) -> Iterator[Fault]:
        yield from super().faults()
        yield from _repeats("gateways", list(map(str, self.gateways)))
        yield from _repeats("services", list(self.services))
        yield from _repeats("backends", [backend.name for backend in self.backends or ()])
        if self.service and self.services:
            yield Fault(("services",), "give this or `service`, not both")
        if self.backends is None and self.is_empty:
            yield Fault((), "there is nothing to do: give `backends`, `initiators` or `relay`")
        yield from self._caller_faults()
        for index, backend in enumerate(self.backends or ()):
            if self.named_services and backend.service not in (None, *self.named_services):
                yield Fault(("backends", index, "service"), "is not among this file's services")

    def _caller_faults(self) -> Iterator[Fault]:
        if self.caller is None:
            if not self.is_empty:
                yield Fault(("caller",), "is required by `initiators` and `relay`")
        elif self.is_empty:
            yield Fault(("caller",), "does nothing without `initiators` or `relay`")
        elif self.caller.service_account:
            if not self.join.service_account_token_file:
                yield Fault(("caller", "serviceAccount"), "needs `join.serviceAccountTokenFile`")
        elif self.backends is None and not self.caller.ca_file:
            yield Fault(("caller", "caFile"), "is required when there are no `backends`")


def _repeats(field: str, names: list[str]) -> Iterator[Fault]:
    for index, name in enumerate(names):
        if name in names[:index]:
            yield Fault((field, index), f"{name} is listed twice")
