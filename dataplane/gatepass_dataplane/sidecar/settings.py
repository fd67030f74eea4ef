"""The initiators and the relay, as a configuration file declares them."""

from collections.abc import Iterator, Mapping
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, StrictBool, StrictInt, StrictStr, model_validator

from gatepass.choices import SERVICE_PREFIX, Choices, parse_target
from gatepass.destinations import Destination, parse_listen_address, parse_pattern
from gatepass.errors import InvalidValueError
from gatepass.resources.base import DEFAULT_NAMESPACE, Fault, FaultsError, Model
from gatepass.resources.fields import Duration, written_as

Target = tuple[Destination, str | None]
"""A destination or a pattern, and the one instance that is meant, if any."""


class Operation(StrEnum):
    HTTP = "http"
    TUNNEL = "tunnel"
    DERIVE = "derive"


Profile = Literal["tool-stub-only", "sandbox-default", "sandbox-tunnels", "sidecar-own"]
_PROFILES: dict[Profile, tuple[Operation, ...]] = {
    "tool-stub-only": (),
    "sandbox-default": (Operation.HTTP,),
    "sandbox-tunnels": (Operation.HTTP, Operation.TUNNEL),
    "sidecar-own": tuple(Operation),
}


def parse_allowed(text: str, namespace: str) -> Target:
    """A target, or `*.suffix:port`."""
    if text.strip().startswith(SERVICE_PREFIX):
        return parse_target(text, namespace)
    return parse_pattern(text), None


def _check_target(text: str) -> str:
    parse_target(text, DEFAULT_NAMESPACE)
    return text


def _check_allowed(text: str) -> str:
    parse_allowed(text, DEFAULT_NAMESPACE)
    return text


def _check_label(text: str) -> str:
    try:
        Choices(hint=text)
    except InvalidValueError:
        raise InvalidValueError("must be short, printable text, with no space at an end") from None
    return text


def _parse_socket_path(text: str) -> Path:
    path = Path(text.removeprefix("unix://"))
    if not (path.is_absolute() and path.name and text.isprintable()):
        raise InvalidValueError("must be an absolute path, such as /run/gatepass/relay.sock")
    return path


_Label = Annotated[StrictStr, AfterValidator(_check_label)]
_Listen = Annotated[
    Destination,
    written_as("address", parse_listen_address, str, native=Destination, max_length=300),
]
_SocketPath = Annotated[
    Path, written_as("path", _parse_socket_path, str, native=Path, max_length=200)
]


class _Acting(Model):
    """Whose authority a surface uses, and the limits that it lowers."""

    on_behalf_of: _Label | None = None
    permission: _Label | None = None
    timeout: Duration | None = None
    idle_timeout: Duration | None = None
    max_bytes: StrictInt | None = Field(default=None, ge=1, le=1 << 48)

    @model_validator(mode="before")
    @classmethod
    def _refuse_blanks(cls, data: object) -> object:
        """A template's unset variable must not widen what a surface may do."""
        written = data if isinstance(data, Mapping) else {}
        if blank := [name for name, value in written.items() if value is None]:
            raise FaultsError(
                [Fault((name,), "is empty: fill it in or remove it") for name in blank]
            )
        return data

    @property
    def choices(self) -> Choices:
        return Choices(
            on_behalf_of=self.on_behalf_of,
            permission=self.permission,
            timeout=self.timeout.total_seconds() if self.timeout else None,
            idle_timeout=self.idle_timeout.total_seconds() if self.idle_timeout else None,
            max_bytes=self.max_bytes,
        )


class Initiator(_Acting):
    listen: _Listen
    target: Annotated[StrictStr, AfterValidator(_check_target)]
    protocol: Literal["http", "tcp", "udp"] = "http"
    backend: _Label | None = None
    hint: _Label | None = None
    allow_other_users: StrictBool = False


class SandboxRelay(_Acting):
    listen: _SocketPath
    profile: Profile | None = None
    operations: tuple[Operation, ...] | None = None
    allowed_targets: tuple[Annotated[StrictStr, AfterValidator(_check_allowed)], ...] = Field(
        default=(), max_length=1024
    )
    clamp: Literal["reject", "rewriteFirstMatch"] = "reject"
    max_sessions: StrictInt = Field(default=8, ge=1, le=4096)

    @property
    def allowed_operations(self) -> tuple[Operation, ...]:
        if self.operations is not None:
            return self.operations
        return _PROFILES[self.profile or "sandbox-default"]

    def faults(self) -> Iterator[Fault]:
        if self.profile is not None and self.operations is not None:
            yield Fault(("operations",), "give a `profile` or a list of `operations`, not both")
        if Operation.DERIVE in self.allowed_operations:
            yield from self._lost_by_deriving()

    def _lost_by_deriving(self) -> Iterator[Fault]:
        """A sandbox can derive for a key of its own, and a permission bears only the targets."""
        why = "a sub-agent, which does not come through the relay"
        if set(self.allowed_operations) != set(Operation):
            advice = "allow `http` and `tunnel` too, or leave out `derive`"
            yield Fault(("operations",), f"would not bind {why}: {advice}")
        limits = {
            "timeout": self.timeout,
            "idleTimeout": self.idle_timeout,
            "maxBytes": self.max_bytes,
        }
        for name in filter(limits.get, limits):
            yield Fault((name,), f"would not bind {why}: set it on the Backend, or drop `derive`")


class Surfaces(Model):
    initiators: tuple[Initiator, ...] = Field(default=(), max_length=256)
    relay: SandboxRelay | None = None

    @property
    def is_empty(self) -> bool:
        return not self.initiators and self.relay is None

    def faults(self) -> Iterator[Fault]:
        taken = set()
        for index, each in enumerate(self.initiators):
            port = each.listen, each.protocol == "udp"
            if each.listen.port and port in taken:
                yield Fault(("initiators", index, "listen"), "an earlier initiator listens there")
            taken.add(port)
