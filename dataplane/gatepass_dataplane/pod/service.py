"""The life of a pod's sidecar, from enrolment to the moment at which the agent may start."""

import asyncio
import ctypes
from collections.abc import Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from functools import partial
from ipaddress import IPv4Address
from pathlib import Path

from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.files import write_file
from gatepass.logs import get_logger
from gatepass.service import allow_many_files, background
from gatepass.tunnel.client import TunnelClient
from gatepass_dataplane.pod import capture, resolver
from gatepass_dataplane.pod.authority import Authority
from gatepass_dataplane.pod.boundary import wait_for_boundary
from gatepass_dataplane.pod.enrolment import Enrolment
from gatepass_dataplane.pod.listeners import Listeners
from gatepass_dataplane.pod.names import NameTable
from gatepass_dataplane.pod.trust import kept_cas, write_roots
from gatepass_dataplane.sidecar.service import Sidecar

_READY = "ready"  # The injector's startup probe waits for this word.
_LOOPBACK = "127.0.0.1"
_DRAIN_SECONDS = 2.0  # The agent has ended by then, but its last bytes may be on their way.
_PR_SET_DUMPABLE = 4

log = get_logger()


@dataclass(frozen=True)
class PodSettings:
    gateway: Destination
    gateway_name: str
    authority: Destination
    authority_name: str
    canary: Destination
    ca_pem: bytes
    inspection_ca_pem: bytes
    roots_file: Path
    identity_oid: str
    token_file: Path
    status_file: Path
    """What the startup probe prints, and also the container's termination message."""
    search_domain: str
    proxy_port: int
    capture_port: int | None
    """Set in transparent mode."""
    left_ports: Sequence[int]
    allow_unenforced_network_policy: bool


async def serve_pod(settings: PodSettings) -> None:
    """Runs until it is cancelled."""
    last_words = ""  # With none, the kubelet shows the end of the log after a crash.
    try:
        _prepare_process()
        write_roots(settings.roots_file, settings.inspection_ca_pem)
        await _PodSidecar(settings).run()
    except GatepassError as error:
        last_words = str(error)
        raise
    finally:
        _write_status(settings.status_file, last_words)


class _PodSidecar:
    def __init__(self, settings: PodSettings) -> None:
        self._settings = settings
        self._status = ""
        self._names = NameTable()
        cas = settings.roots_file.with_name("gatepass-ca.pem")
        authority = Authority(
            settings.authority,
            settings.authority_name,
            kept_cas(cas, settings.ca_pem),
            settings.token_file,
            settings.identity_oid,
        )
        self._key = authority.key
        self._enrolment = Enrolment(authority, self._report, partial(write_file, cas))
        self._client = TunnelClient(
            settings.gateway, lambda: self._key.context, server_name=settings.gateway_name
        )
        self._sidecar = Sidecar(
            self._client,
            same_user_only=False,
            translate=self._by_name,
            namespace=settings.search_domain.partition(".")[0],
        )
        self._listeners = Listeners(self._sidecar, settings.left_ports)

    async def run(self) -> None:
        settings = self._settings
        self._report("enrolling")
        await self._enrolment.enrol()
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self._client.close)
            stack.push_async_callback(self._sidecar.close, _DRAIN_SECONDS)
            stack.callback(self._listeners.close)
            await self._listen(stack)
            following = self._enrolment.follow(self._listeners.follow)
            await stack.enter_async_context(background(self._key.renew_forever(), following))
            await self._enrolment.in_force.wait()
            self._report("checking the egress NetworkPolicy")
            await wait_for_boundary(
                {"the gateway": settings.gateway, "the authority": settings.authority},
                settings.canary,
                self._report,
                is_optional=settings.allow_unenforced_network_policy,
            )
            self._report(_READY)
            await asyncio.Event().wait()

    async def _listen(self, stack: AsyncExitStack) -> None:
        port = self._settings.capture_port
        captures_ipv6 = port is not None and capture.has_ipv6_loopback()
        names = resolver.Resolver(
            self._assign,
            self._settings.search_domain,
            answers_ipv6=captures_ipv6 and capture.routes_ipv6(),
        )
        await self._sidecar.serve_proxy(_LOOPBACK, self._settings.proxy_port)
        for host in (_LOOPBACK, "::1") if captures_ipv6 else (_LOOPBACK,):
            await stack.enter_async_context(names.serving(host))
            if port is not None:
                stack.callback((await self._sidecar.intercept(host, port, self._captured)).close)

    async def _assign(self, name: str) -> IPv4Address:
        address, forgotten = self._names.assign(name)
        if self._settings.capture_port is None:
            await self._listeners.open(name, address, forgotten)
        return address

    def _captured(self, transport: asyncio.Transport) -> Destination:
        return self._by_name(capture.original_destination(transport))

    def _by_name(self, asked: Destination) -> Destination:
        return self._names.by_name(asked, self._settings.search_domain)

    def _report(self, status: str) -> None:
        """One line, which the startup probe prints."""
        status = " ".join(status.split())
        if status != self._status:
            self._status = status
            _write_status(self._settings.status_file, f"{status}\n")
            log.info(status)


def _write_status(path: Path, text: str) -> None:
    try:
        path.write_bytes(text.encode())  # In place: the file is a mount.
    except OSError as error:
        raise GatepassError(f"cannot write {path}: {error.strerror}") from None


def _prepare_process() -> None:
    # No core dump holds the key, and no other process of this user can read it or trace us.
    if ctypes.CDLL(None).prctl(_PR_SET_DUMPABLE, *[ctypes.c_ulong(0)] * 4) != 0:
        raise GatepassError("cannot keep other processes from reading this one's memory")
    allow_many_files()
