"""From the current kubeconfig to the API, the installation's namespace, and a port of a pod."""

import asyncio
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import aiohttp

from gatepass.errors import GatepassError
from gatepass.service import background
from gatepass_operator.kubernetes import names
from gatepass_operator.kubernetes.api import POD, VALIDATING_WEBHOOKS, Access, Api, ApiError

_DEFAULT_NAMESPACE = "gatepass-system"
_DATA_CHANNEL = b"\0"
_PORT_HEADER_BYTES = 2


def current_access() -> Access:
    from kubernetes import client, config

    found = client.Configuration()
    try:
        config.load_kube_config(client_configuration=found)  # type: ignore[no-untyped-call]
        tls = ssl.create_default_context(cafile=found.ssl_ca_cert)
        if found.cert_file:
            tls.load_cert_chain(found.cert_file, found.key_file)
    except Exception as error:  # the loader lets through whatever its parsers and plugins raise
        why = error if isinstance(error, config.ConfigException | OSError) else type(error).__name__
        raise GatepassError(
            f"no usable kubeconfig ({why}); for a `gatepass up`, give --state DIR"
        ) from None
    tls.verify_flags &= (
        ~ssl.VERIFY_X509_STRICT
    )  # many clusters' CAs would fail it; kubectl asks less
    if not found.verify_ssl:
        tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
    return Access(
        found.host.rstrip("/"),
        tls,
        lambda: found.auth_settings().get("BearerToken", {}).get("value"),
        found.proxy,
        found.tls_server_name,
    )


async def installation_namespace(api: Api) -> str:
    """Where the webhooks point. Someone who may not read those gets the usual place."""
    try:
        configuration = await api.call("GET", VALIDATING_WEBHOOKS.path("", names.WEBHOOKS))
    except ApiError as error:
        if error.status in (403, 404):
            return _DEFAULT_NAMESPACE
        raise
    return str(configuration["webhooks"][0]["clientConfig"]["service"]["namespace"])


@asynccontextmanager
async def port_forward(api: Api, namespace: str, pod: str, port: int) -> AsyncIterator[int]:
    """As `kubectl port-forward` does. Yields the port on 127.0.0.1."""
    path = POD.path(namespace, pod, "portforward")

    async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(ApiError, OSError, aiohttp.ClientError, asyncio.CancelledError):
            async with (
                await api.websocket(path, ports=str(port)) as socket,
                background(_send(reader, socket)),
            ):
                await _receive(socket, writer)
        writer.close()

    # A refusal is reported here, where it can be understood, and not as a broken connection.
    await (await api.websocket(path, ports=str(port))).close()
    server = await asyncio.start_server(carry, "127.0.0.1", 0)
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()


async def _send(reader: asyncio.StreamReader, socket: aiohttp.ClientWebSocketResponse) -> None:
    while data := await reader.read(1 << 16):
        await socket.send_bytes(_DATA_CHANNEL + data)
    await socket.close()


async def _receive(socket: aiohttp.ClientWebSocketResponse, writer: asyncio.StreamWriter) -> None:
    skip = _PORT_HEADER_BYTES
    async for message in socket:
        if message.type is aiohttp.WSMsgType.BINARY and message.data[:1] == _DATA_CHANNEL:
            writer.write(message.data[1 + skip :])
            skip = 0
            await writer.drain()
