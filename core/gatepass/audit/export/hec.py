"""Splunk's HTTP Event Collector. No message quotes an answer, which might echo the token."""

import asyncio
import json
import ssl
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import aiohttp

from gatepass.audit.export.events import Event
from gatepass.audit.export.formats import hec_envelope
from gatepass.audit.export.sinks import SinkUnavailableError
from gatepass.errors import GatepassError

_REQUEST_SECONDS = 30.0
_INDEXING_SECONDS = 300.0
_ACK_POLL_SECONDS = 0.5
_ANSWER_BYTES = 1 << 16


@dataclass(frozen=True)
class Collector:
    url: str
    """Up to and with `/services/collector`."""
    token: str = field(repr=False)
    tls: ssl.SSLContext
    form: str = "json"
    index: str | None = None
    channel: str = field(default_factory=lambda: str(uuid.uuid4()))

    async def deliver(self, events: Sequence[Event]) -> None:
        body = b"\n".join(hec_envelope(event, self.form, self.index) for event in events)
        try:
            async with aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(ssl=self.tls),
                timeout=aiohttp.ClientTimeout(_REQUEST_SECONDS),
                # A load balancer's cookie leads back to the indexer that knows our `ackId`.
                cookie_jar=aiohttp.CookieJar(unsafe=True),
            ) as session:
                answer = await self._post(session, "event", body)
                if answer.get("code") != 0:
                    raise SinkUnavailableError("the collector did not confirm the events")
                if (ack := answer.get("ackId")) is not None:
                    await self._until_indexed(session, ack)
        except aiohttp.ClientConnectorCertificateError:
            raise GatepassError(f"the certificate of {self.url} does not verify") from None
        except aiohttp.ClientConnectorError as error:
            raise SinkUnavailableError(f"cannot reach {self.url}: {error.os_error}") from None
        except (aiohttp.ClientError, OSError) as error:
            raise SinkUnavailableError(f"{self.url}: {type(error).__name__}") from None

    async def _until_indexed(self, session: aiohttp.ClientSession, ack: object) -> None:
        question = json.dumps({"acks": [ack]}).encode()
        async with asyncio.timeout(_INDEXING_SECONDS):
            while True:
                acks = (await self._post(session, "ack", question)).get("acks")
                if isinstance(acks, dict) and acks.get(str(ack)) is True:
                    return
                await asyncio.sleep(_ACK_POLL_SECONDS)

    async def _post(self, session: aiohttp.ClientSession, path: str, body: bytes) -> dict[str, Any]:
        headers = {
            "Authorization": f"Splunk {self.token}",
            "Content-Type": "application/json",
            "X-Splunk-Request-Channel": self.channel,
        }
        url = f"{self.url}/{path}"
        async with session.post(url, data=body, headers=headers, allow_redirects=False) as response:
            status, answer = response.status, await _answer(response)
        if status == 200:
            return answer
        code = f", code {answer['code']}" if type(answer.get("code")) is int else ""
        problem = f"the collector answered {status}{code}"
        if status in (408, 429) or status >= 500:
            raise SinkUnavailableError(problem)
        raise GatepassError(f"{problem}; check the token" if status in (401, 403) else problem)


async def _answer(response: aiohttp.ClientResponse) -> dict[str, Any]:
    data = b""
    while len(data) < _ANSWER_BYTES and (more := await response.content.read(_ANSWER_BYTES)):
        data += more
    try:
        answer = json.loads(data)
    except (ValueError, RecursionError):
        return {}
    return answer if isinstance(answer, dict) else {}
