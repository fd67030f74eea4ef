"""Following a rotation of the CA: learning whom to trust, and saying that we do."""

import asyncio
import random
import socket
import ssl
import time
from collections.abc import Awaitable, Callable
from urllib.parse import urlencode

from gatepass.errors import GatepassError
from gatepass.joining.calls import Call
from gatepass.joining.pauses import pauses
from gatepass.joining.reach import Reach
from gatepass.logs import get_logger
from gatepass.pki.ca import Credential
from gatepass.pki.certificates import load_certificates
from gatepass.pki.trust import Trust, supersedes
from gatepass.service import wait_for_event
from gatepass.tunnel.tls import authority_context, load_identity

_AT_REST_SECONDS = 60.0
_BRISK_SECONDS = 1.0
_BRISK_FOR_SECONDS = 180.0
"""One phase usually follows another within this."""
_MAX_ANSWER_BYTES = 1 << 16
_LOOK_SECONDS = 0.25
_RETRY_SECONDS = 1.0

log = get_logger()


async def learn(
    reach: Reach,
    trust: Trust,
    context: Callable[[], ssl.SSLContext],
    store: Callable[[bytes], None] = lambda _: None,
) -> None:
    """Bring `trust` up to date. Each question also tells the authority what we hold by then."""
    answer = await reach.call(_question(trust), context())
    announced = load_certificates(answer)
    if supersedes(announced, trust):
        store(answer)
        trust.use(announced)
        log.info("the trusted CAs have changed", revision=trust.revision, count=len(trust))
        await reach.call(_question(trust), context())


async def keep_up_forever(
    trust: Trust, keep_up: Callable[[], Awaitable[None]], prompt: asyncio.Event
) -> None:
    """For a holder whom nothing tells of a rotation. Setting `prompt` has it ask at once."""
    retries, last_failure = pauses(_AT_REST_SECONDS), None
    seen, brisk_until = "", 0.0
    while True:
        prompt.clear()
        try:
            await keep_up()
        except GatepassError as error:
            if str(error) != last_failure:
                log.warning("cannot ask which CAs to trust; retrying", error=str(error))
            last_failure, pause = str(error), next(retries)
        else:
            retries, last_failure = pauses(_AT_REST_SECONDS), None
            if trust.revision != seen:
                seen, brisk_until = trust.revision, time.monotonic() + _BRISK_FOR_SECONDS
            is_brisk = trust.is_rotating and time.monotonic() < brisk_until
            pause = (_BRISK_SECONDS if is_brisk else _AT_REST_SECONDS) * random.uniform(0.8, 1)  # noqa: S311
        await wait_for_event(prompt, pause)


async def report_forever(
    reach: Reach, ca_pem: Callable[[], bytes], credential: Callable[[], Credential]
) -> None:
    """For a role that is handed its CAs and its certificate. It speaks only during a rotation."""
    reported, last_failure = None, None
    while True:
        await asyncio.sleep(_LOOK_SECONDS)
        if (held := (ca_pem(), credential())) == reported:
            continue
        try:
            await _report(reach, *held)
        except GatepassError as error:
            if str(error) != last_failure:
                log.warning("cannot report on the CA's rotation; retrying", error=str(error))
            last_failure = str(error)
            await asyncio.sleep(_RETRY_SECONDS)
        else:
            reported, last_failure = held, None


async def _report(reach: Reach, ca_pem: bytes, credential: Credential) -> None:
    if ca_pem and (trust := Trust.from_pem(ca_pem)).is_rotating:
        context, pem = authority_context(ca_pem), credential.to_pem()
        load_identity(context, pem, pem)
        await reach.call(_question(trust, instance=socket.gethostname()), context)


def _question(trust: Trust, **more: str) -> Call:
    query = urlencode({"trusts": trust.revision, **more})
    return Call("GET", f"/v1/ca?{query}", max_answer_bytes=_MAX_ANSWER_BYTES)
