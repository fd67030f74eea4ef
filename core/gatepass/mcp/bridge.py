"""A client that speaks stdio, joined to a Backend's Streamable HTTP, in either revision."""

import asyncio
import json
import os
import sys
import threading
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass

from gatepass.destinations import Destination
from gatepass.errors import GatepassError
from gatepass.mcp import wire
from gatepass.mcp.framing import Lines
from gatepass.mcp.mirroring import Mirror
from gatepass.mcp.posting import Endpoint, Headers, OpenTunnel, Response
from gatepass.mcp.wire import Code, Json, RequestId
from gatepass.tunnel.errors import RefusedError

MAX_OPEN_REQUESTS = 128
FAREWELL_SECONDS = 5.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0
_INITIALIZED = "notifications/initialized"
_LAST_EVENT = b"last-event-id"

Write = Callable[[bytes], Awaitable[None]]


async def serve_stdio(open_tunnel: OpenTunnel, destination: Destination) -> None:
    """Until the end of this process's standard input."""
    lock = asyncio.Lock()

    def write_now(line: bytes) -> None:
        sys.stdout.buffer.write(line)
        sys.stdout.buffer.flush()

    async def write(line: bytes) -> None:
        async with lock:
            with suppress(BrokenPipeError):
                await asyncio.to_thread(write_now, line)

    await Bridge(Endpoint(open_tunnel, destination), write).serve(_standard_input())


@dataclass
class _Awaited:
    request: RequestId | None
    """None once it has its reply, or if it needs none."""
    is_greeting: bool
    is_ours: bool
    """The client did not send it, and gets no reply."""
    resume_from: bytes | None = None
    detail: str | None = None


class Bridge:
    def __init__(self, endpoint: Endpoint, write: Write) -> None:
        self._endpoint, self._write = endpoint, write
        self._mirror = Mirror()
        self._requests: dict[RequestId, asyncio.Task[None]] = {}
        self._greeting: Json | None = None
        """The client's `initialize`, with which a session that has ended is begun anew."""
        self._session: bytes | None = None
        self._version: bytes | None = None
        self._renewing = asyncio.Lock()
        self._listening: asyncio.Task[None] | None = None

    async def serve(self, lines: AsyncIterator[bytes]) -> None:
        try:
            async for line in lines:
                if line.strip():
                    await self._take(line)
            if tasks := list(self._requests.values()):
                await asyncio.wait(tasks, timeout=FAREWELL_SECONDS)
        finally:
            await self._leave()

    async def _take(self, line: bytes) -> None:
        if (message := _parsed(line)) is None:
            await self._emit(
                wire.error_reply(None, Code.PARSE_ERROR, "Send one JSON object a line.")
            )
            return
        method, request = message.get("method"), _request_id(message)
        if method == wire.CANCELLED and self._cancel(message):
            return
        if request is None or method == "initialize":
            await self._deliver(message)  # What follows may depend on it.
            if method == _INITIALIZED:
                self._listen_anew()
        elif request in self._requests or len(self._requests) >= MAX_OPEN_REQUESTS:
            await self._fail(message, "this id is in use, or too many requests are open")
        else:
            task = asyncio.create_task(self._deliver(message))
            self._requests[request] = task
            task.add_done_callback(lambda _: self._requests.pop(request))

    def _cancel(self, notification: Json) -> bool:
        """Whether that was all. Within a session the server must be told as well."""
        request = wire.as_id(wire.member(notification, "params", "requestId"))
        if request is not None and request in self._requests:
            self._requests[request].cancel()
        return self._greeting is None

    async def _deliver(self, message: Json) -> None:
        try:
            session = self._session
            if not await self._post(message):
                await self._renew(session)
                if _request_id(message) is not None and not await self._post(message):
                    await self._fail(message, "the server keeps ending its session")
        except (GatepassError, OSError) as error:
            await self._fail(message, _explained(error))

    async def _post(self, message: Json, *, is_ours: bool = False) -> bool:
        """False if the session had ended, so that nothing was done."""
        is_greeting = message.get("method") == "initialize"
        awaited = _Awaited(_request_id(message), is_greeting, is_ours)
        if is_greeting:
            self._greeting, headers = message, []
        elif version := wire.version_of(message):
            headers = self._mirror.headers(message, version)
        else:
            headers = self._session_headers()
        async with self._endpoint.request(b"POST", headers, wire.encode(message)) as response:
            if response.status == 404 and wire.SESSION_HEADER in dict(headers):
                return False
            if is_greeting and response.status == 200:
                self._session = response.headers.get(wire.SESSION_HEADER)
            await self._relay(response, awaited)
        # Within a session, a server may close a stream early, for its client to resume.
        while awaited.request is not None and awaited.resume_from and self._session:
            await asyncio.sleep(_FIRST_PAUSE)
            headers = [*self._session_headers(), (_LAST_EVENT, awaited.resume_from)]
            awaited.resume_from = None
            async with self._endpoint.request(b"GET", headers) as response:
                await self._relay(response, awaited, is_resumed=True)
        if awaited.request is not None:
            raise GatepassError(
                awaited.detail or f"the server sent {response.status}, and no reply"
            )
        return True

    async def _relay(
        self, response: Response, awaited: _Awaited, *, is_resumed: bool = False
    ) -> None:
        async for event in response.events():
            awaited.resume_from = event.id or awaited.resume_from
            if (message := _parsed(event.data or b"")) is None or "jsonrpc" not in message:
                awaited.detail = wire.member(message, "detail")
            elif "method" in message:
                await self._emit(message)
            elif awaited.request is not None:
                # A refusal of HTTP's may come before the request's id was read.
                message["id"], awaited.request = awaited.request, None
                self._mirror.learn(message)
                version = wire.member(message, "result", "protocolVersion")
                if awaited.is_greeting and isinstance(version, str):
                    self._version = wire.to_header(version)
                if not awaited.is_ours:
                    await self._emit(message)
                if is_resumed:
                    return

    async def _renew(self, ended: bytes | None) -> None:
        """A stdio client knows nothing of sessions, and would never begin another."""
        async with self._renewing:
            if self._session == ended and self._greeting is not None:
                await self._post(self._greeting, is_ours=True)
                await self._post({"jsonrpc": "2.0", "method": _INITIALIZED})
                self._listen_anew()

    def _listen_anew(self) -> None:
        if self._listening is not None:
            self._listening.cancel()
        self._listening = asyncio.create_task(self._listen()) if self._session else None

    async def _listen(self) -> None:
        """For what the server says of its own accord."""
        pause, resume = _FIRST_PAUSE, Headers()
        while True:
            with suppress(GatepassError, OSError):
                headers = self._session_headers() + resume
                async with self._endpoint.request(b"GET", headers) as response:
                    if 300 <= response.status < 500:
                        return
                    async for event in response.events():
                        if event.id:
                            resume = [(_LAST_EVENT, event.id)]
                        if "method" in (message := _parsed(event.data or b"") or {}):
                            pause = _FIRST_PAUSE
                            await self._emit(message)
            await asyncio.sleep(pause)
            pause = min(pause * 2, _LONGEST_PAUSE)

    async def _leave(self) -> None:
        tasks = list(self._requests.values())
        tasks += [self._listening] if self._listening else []
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        if self._session is not None:
            with suppress(GatepassError, OSError):
                async with (
                    asyncio.timeout(FAREWELL_SECONDS),
                    self._endpoint.request(b"DELETE", self._session_headers()),
                ):
                    pass
        self._endpoint.close()

    def _session_headers(self) -> Headers:
        known = (wire.SESSION_HEADER, self._session), (wire.VERSION_HEADER, self._version)
        return [(name, value) for name, value in known if value]

    async def _fail(self, message: Json, why: str) -> None:
        if (request := _request_id(message)) is not None:
            await self._emit(wire.error_reply(request, Code.INTERNAL_ERROR, f"Gatepass: {why}"))

    async def _emit(self, message: Json) -> None:
        await self._write(wire.encode(message) + b"\n")


def _parsed(text: bytes) -> Json | None:
    try:
        message = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return message if isinstance(message, dict) else None


def _request_id(message: Json) -> RequestId | None:
    return wire.as_id(message.get("id")) if "method" in message else None


def _explained(error: Exception) -> str:
    if isinstance(error, RefusedError):
        return " ".join([f"{error}:", *error.body.decode(errors="replace").split()])
    return str(error) or "the connection was lost"


async def _standard_input() -> AsyncIterator[bytes]:
    """From a thread, since it may be a file. That is a daemon, since a read cannot be stopped."""
    loop, chunks = asyncio.get_running_loop(), asyncio.Queue[bytes]()
    room, lines = threading.Semaphore(4), Lines()

    def read() -> None:
        chunk = None
        with suppress(RuntimeError):  # The loop has closed.
            while chunk != b"" and room.acquire():
                try:
                    chunk = os.read(sys.stdin.fileno(), 1 << 16)
                except OSError:
                    chunk = b""
                loop.call_soon_threadsafe(chunks.put_nowait, chunk)

    threading.Thread(target=read, daemon=True).start()
    while chunk := await chunks.get():
        room.release()
        for line in lines.feed(chunk):
            yield line
    for line in lines.feed(b"\n"):
        yield line
