"""A loopback port that leads to one resource, for a client that knows nothing of Gatepass."""

import asyncio
import os
import signal
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace

from gatepass.choices import Choices
from gatepass.destinations import Destination
from gatepass.people.grants import Listed
from gatepass.people.sessions import Session
from gatepass.resources.backend import HTTP_KINDS
from gatepass.service import on_hangup, stop_event
from gatepass_cli.local.command import run_command
from gatepass_cli.people.holding import holding
from gatepass_dataplane.sidecar.messages import Call
from gatepass_dataplane.sidecar.service import Sidecar

_PLACEHOLDER = "{port}"
_DRAIN_SECONDS = 1.0
_VARIABLES = {"postgres": ("PGHOST", "PGPORT"), "mysql": ("MYSQL_HOST", "MYSQL_TCP_PORT")}


@asynccontextmanager
async def local_port(
    session: Session, name: str, command: str, port: int, choices: Choices
) -> AsyncIterator[tuple[Listed, Destination]]:
    """On Linux it refuses the machine's other users. For HTTP it also refuses web pages."""
    async with holding(session, name, command, choices) as (resource, client, choices):
        protocol = "http" if resource.kind in HTTP_KINDS else "tcp"
        if resource.kind == "udp":
            protocol, choices = "udp", replace(choices, protocol="udp")
        sidecar = Sidecar(client)
        try:
            call = Call(resource.destination, choices)
            yield resource, await sidecar.initiate(Destination("127.0.0.1", port), call, protocol)
        finally:
            await sidecar.close(_DRAIN_SECONDS)


def variables_for(kind: str, address: Destination) -> dict[str, str]:
    values = address.host, str(address.port)
    pairs = (("GATEPASS_HOST", "GATEPASS_PORT"), _VARIABLES.get(kind, ()))
    return {name: value for names in pairs for name, value in zip(names, values, strict=False)}


async def serve(argv: Sequence[str], port: int, variables: Mapping[str, str], shown: str) -> int:
    """Run `argv` and return its status. Without one, print `shown` and wait for a signal."""
    stop = stop_event()
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        on_hangup(stop.set)
    if not argv:
        print(shown, flush=True)
        await stop.wait()
        return 0
    # Ctrl-C reaches the command too. To psql it means "cancel this query", which needs the port.
    asyncio.get_running_loop().add_signal_handler(signal.SIGINT, lambda: None)
    arguments = [each.replace(_PLACEHOLDER, str(port)) for each in argv]
    return await run_command(arguments, {**os.environ, **variables}, stop)
