"""The sidecar's calls to the authority.

They use h11, which the proxy has loaded anyway: aiohttp would cost every pod time and memory.
"""

import asyncio
import json
import ssl
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlencode

import h11
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from gatepass.destinations import Destination, parse_pattern
from gatepass.errors import GatepassError
from gatepass.files import read_file
from gatepass.pki.certificates import load_certificates
from gatepass.tunnel.tls import authority_context
from gatepass_dataplane.sidecar.enrolled_key import EnrolledKey

_CONNECT_SECONDS = 3.0
_ENROL_SECONDS = 15.0
_POLL_SECONDS = 40.0  # The authority holds a poll for 25.
_MAX_ANSWER_BYTES = 4 << 20


class Standing(NamedTuple):
    enrolled: bool
    in_force: bool
    """Whether the key's permissions have been written."""
    destinations: list[Destination]
    version: str


class Authority:
    def __init__(
        self, address: Destination, name: str, ca_pem: bytes, token_file: Path, identity_oid: str
    ) -> None:
        self._address = address
        self._name = name
        self._ca_pem = ca_pem
        self._token_file = token_file
        self._identity_oid = identity_oid

    async def enrol(self, request: x509.CertificateSigningRequest) -> x509.Certificate:
        token = read_file(self._token_file).strip()  # The kubelet replaces it from time to time.
        answer = await self._call(
            authority_context(self._ca_pem),
            "POST",
            f"/v1/enrol?{urlencode({'identity_oid': self._identity_oid})}",
            [(b"Authorization", b"Bearer " + token)],
            request.public_bytes(serialization.Encoding.PEM),
            _ENROL_SECONDS,
        )
        return load_certificates(answer)[0]

    async def standing(self, key: EnrolledKey, after: str | None) -> Standing:
        """With `after`, it waits a while for another version."""
        context = key.identify(authority_context(self._ca_pem))
        target = "/v1/destinations" + (f"?{urlencode({'after': after})}" if after else "")
        answer = await self._call(context, "GET", target, [], b"", _POLL_SECONDS)
        try:
            fields = json.loads(answer)
            return Standing(
                fields["enrolled"] is True,
                fields["in_force"] is True,
                [parse_pattern(text) for text in fields["destinations"]],
                str(fields["version"]),
            )
        except (ValueError, KeyError, TypeError, AttributeError):
            raise GatepassError("the authority's list of destinations is malformed") from None

    async def _call(
        self,
        context: ssl.SSLContext,
        method: str,
        target: str,
        headers: list[tuple[bytes, bytes]],
        body: bytes,
        timeout: float,
    ) -> bytes:
        headers = [(b"Host", self._name.encode()), (b"Content-Length", b"%d" % len(body)), *headers]
        try:
            async with asyncio.timeout(_CONNECT_SECONDS):
                reader, writer = await asyncio.open_connection(
                    *self._address, ssl=context, server_hostname=self._name
                )
            try:
                request = h11.Request(method=method, target=target, headers=headers)
                async with asyncio.timeout(timeout):
                    status, answer = await _exchange(reader, writer, request, body)
            finally:
                writer.transport.abort()
        except OSError as error:
            raise self._unreachable(str(error) or "no answer") from None
        except h11.ProtocolError:  # Its message may quote the token.
            raise self._unreachable("the exchange was cut short or malformed") from None
        if status != 200:
            why = answer[:300].decode(errors="replace")
            raise GatepassError(f"the authority answered {status}: {why}")
        return answer

    def _unreachable(self, why: str) -> GatepassError:
        return GatepassError(f"cannot reach the authority at {self._address}: {why}")


async def _exchange(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, request: h11.Request, body: bytes
) -> tuple[int, bytes]:
    http = h11.Connection(h11.CLIENT)
    if writer.is_closing():
        raise ConnectionResetError("it hung up after the TLS handshake")
    writer.write(b"".join(http.send(part) or b"" for part in (request, h11.Data(body))))
    status, answer = 0, bytearray()
    while not isinstance(event := http.next_event(), h11.EndOfMessage):
        if event is h11.NEED_DATA:
            http.receive_data(await reader.read(1 << 16))
        elif isinstance(event, h11.Response):
            status = event.status_code
        elif isinstance(event, h11.Data):
            answer += event.data
            if len(answer) > _MAX_ANSWER_BYTES:
                raise ConnectionAbortedError("its answer is too large")
    return status, bytes(answer)
