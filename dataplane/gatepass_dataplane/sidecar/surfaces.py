"""Starts the initiators and the relay, in a sidecar or beside a connector."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from pathlib import Path

from gatepass.choices import parse_target
from gatepass.config_files import parse_config
from gatepass.destinations import Destination
from gatepass.files import read_file
from gatepass.logs import get_logger
from gatepass_dataplane.sidecar.clamp import Clamp
from gatepass_dataplane.sidecar.messages import Call
from gatepass_dataplane.sidecar.service import Sidecar, Tunnels
from gatepass_dataplane.sidecar.settings import Initiator, SandboxRelay, Surfaces

__all__ = ["Initiator", "SandboxRelay", "Surfaces", "open_surfaces", "read_surfaces", "serving"]

_DRAIN_SECONDS = 5.0

log = get_logger()


def read_surfaces(path: Path | None) -> Surfaces:
    return parse_config(Surfaces, path, read_file(path)) if path else Surfaces()


@asynccontextmanager
async def serving(
    surfaces: Surfaces, client: Tunnels, namespace: str
) -> AsyncIterator[list[Destination]]:
    """In a sidecar of their own. `namespace` is the one that `sv::NAME` means."""
    sidecar = Sidecar(client, namespace=namespace)
    try:
        yield await open_surfaces(surfaces, sidecar)
    finally:
        await sidecar.close(_DRAIN_SECONDS)


async def open_surfaces(surfaces: Surfaces, sidecar: Sidecar) -> list[Destination]:
    """They close with `sidecar`. Returns the initiators' addresses."""
    addresses = []
    for each in surfaces.initiators:
        call = _bound_call(each, sidecar.namespace)
        address = await sidecar.initiate(
            each.listen, call, each.protocol, serves_others=each.allow_other_users
        )
        log.info(
            "initiator ready", address=str(address), protocol=each.protocol, target=each.target
        )
        addresses.append(address)
    if relay := surfaces.relay:
        clamp = Clamp(relay, sidecar.namespace)
        await sidecar.serve_sandbox(relay.listen, clamp.route, relay.max_sessions)
        log.info("relay ready", address=str(relay.listen), operations=relay.allowed_operations)
    return addresses


def _bound_call(initiator: Initiator, namespace: str) -> Call:
    destination, instance = parse_target(initiator.target, namespace)
    choices = replace(
        initiator.choices,
        instance=instance,
        backend=initiator.backend,
        hint=initiator.hint,
        protocol="udp" if initiator.protocol == "udp" else None,
    )
    return Call(destination, choices)
