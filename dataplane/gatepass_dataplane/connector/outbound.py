"""The initiators and the relay beside a connector: their identity, and their way to a gateway."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

from cryptography import x509

from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.identities import namespace_of
from gatepass.joining.pauses import pauses
from gatepass.joining.reach import Reach, through_gateway
from gatepass.logs import get_logger
from gatepass.pki.certificates import claimed_identity
from gatepass.resources.base import DEFAULT_NAMESPACE
from gatepass.service import background
from gatepass.tunnel.client import GatewayUnreachableError, TunnelClient
from gatepass.tunnel.dialling import Dialer
from gatepass.tunnel.stream import Stream
from gatepass_dataplane.connector.loading import Loaded
from gatepass_dataplane.connector.service import Setup
from gatepass_dataplane.sidecar.credentials import Credentials, FileKey
from gatepass_dataplane.sidecar.enrolled_key import EnrolledKey
from gatepass_dataplane.sidecar.surfaces import serving

_RETRY_SECONDS = 5.0
_RETRY_AMONG_MANY_SECONDS = 0.3

log = get_logger()


class AnyGateway:
    """Opens tunnels through the gateway that last answered, or else through the next."""

    def __init__(self, setup: Callable[[], Setup], context: Callable[[], ssl.SSLContext]) -> None:
        self._setup = setup
        self._context = context
        self._clients: dict[tuple[Destination, Dialer], TunnelClient] = {}
        self._opening = 0
        self._preferred: Destination | None = None

    async def open(
        self, destination: Destination, headers: Iterable[tuple[str, str]] = ()
    ) -> Stream:
        if not self._opening:
            await self._close_outdated()
        self._opening += 1
        try:
            return await self._try_each(destination, list(headers))
        finally:
            self._opening -= 1

    async def close(self) -> None:
        await asyncio.gather(*(client.close() for client in self._clients.values()))

    async def _try_each(self, destination: Destination, headers: list[tuple[str, str]]) -> Stream:
        setup, failures = self._setup(), []
        for gateway in sorted(setup.gateways, key=lambda each: each != self._preferred):
            try:
                stream = await self._client(gateway, setup).open(destination, headers)
            except GatewayUnreachableError as error:
                failures.append(str(error))
            else:
                self._preferred = gateway
                return stream
        raise GatewayUnreachableError("; ".join(failures))

    def _client(self, gateway: Destination, setup: Setup) -> TunnelClient:
        if (client := self._clients.get((gateway, setup.dialer))) is None:
            patience = _RETRY_SECONDS if len(setup.gateways) == 1 else _RETRY_AMONG_MANY_SECONDS
            client = TunnelClient(gateway, self._context, dialer=setup.dialer, retry_for=patience)
            self._clients[gateway, setup.dialer] = client
        return client

    async def _close_outdated(self) -> None:
        """Each reload brings a dialer of its own."""
        dialer = self._setup().dialer
        done = [key for key, each in self._clients.items() if key[1] is not dialer and each.is_idle]
        for client in [self._clients.pop(key) for key in done]:
            await client.close()


@asynccontextmanager
async def serving_outbound(
    current: Callable[[], Loaded], ca_file: Path | None, namespace: str | None
) -> AsyncIterator[None]:
    """`ca_file` and `namespace` are the connector's, and serve unless the caller has its own."""
    loaded = current()
    caller, jobs = loaded.settings.caller, []
    assert caller is not None
    if not caller.service_account:
        context = _PinnedKey(current, ca_file).context
    else:
        pod = _PodKey(current, caller.identity_oid)
        await pod.enrol_patiently()
        context, namespace, jobs = pod.context, pod.namespace, pod.jobs()
    gateways = AnyGateway(lambda: current().setup, context)
    namespace = caller.namespace or namespace or DEFAULT_NAMESPACE
    try:
        async with background(*jobs), serving(loaded.settings, gateways, namespace):
            yield
    finally:
        await gateways.close()


class _PinnedKey:
    """The key and the identity that the file names now. While those are broken, the last do."""

    def __init__(self, current: Callable[[], Loaded], ca_file: Path | None) -> None:
        self._current = current
        self._ca_file = ca_file
        self._context = self._load()

    def context(self) -> ssl.SSLContext:
        try:
            self._context = self._load()
        except GatepassError as error:
            log.warning("keeping the previous credentials", reason=str(error))
        return self._context

    def _load(self) -> ssl.SSLContext:
        loaded = self._current()
        caller = loaded.settings.caller
        assert caller is not None
        ca_file = loaded.locate(caller.ca_file) if caller.ca_file else self._ca_file
        assert ca_file is not None
        assert caller.key_file is not None
        assert caller.identity is not None
        key = FileKey(loaded.locate(caller.key_file))
        return Credentials(key, ca_file, caller.identity, caller.identity_oid).context()


class _PodKey:
    """A key for the pod's ServiceAccount, as its sidecar would have, enrolled through a gateway."""

    def __init__(self, current: Callable[[], Loaded], identity_oid: str) -> None:
        proof = current().service_account()
        assert proof is not None
        self._proof = proof
        self._current = current
        self._identity_oid = identity_oid
        self.key = EnrolledKey(self._enrol, proof.ca_pem)
        self.namespace: str | None = None

    def context(self) -> ssl.SSLContext:
        return self.key.context

    def jobs(self) -> list[Coroutine[Any, Any, None]]:
        return [self.key.renew_forever(), self.key.follow_ca(self._reach)]

    async def enrol_patiently(self) -> None:
        retries = pauses()
        while True:
            try:
                return await self.key.enrol()
            except GatepassError as error:
                log.warning("cannot enrol the caller's key; retrying", error=str(error))
            await asyncio.sleep(next(retries))

    def _reach(self) -> Reach:
        setup = self._current().setup
        return through_gateway(setup.gateways, setup.dialer)

    async def _enrol(self, request: x509.CertificateSigningRequest) -> x509.Certificate:
        ca_pem = self.key.trust.or_later(self._proof.ca_pem)
        certificate = await self._reach().enrol(self._proof, request, self._identity_oid, ca_pem)
        self.namespace = namespace_of(claimed_identity(certificate, self._identity_oid) or "")
        return certificate
