"""Classifies texts without stalling or endangering the gateway.

A small text is quick whatever it says, and is classified on the spot. A larger one goes to
a worker process, where too much memory, too much time or a crash costs that text alone.
"""

import asyncio
import pickle
import sys
from contextlib import suppress

from gatepass.sql import limits
from gatepass.sql.classifier import classify_or_raise
from gatepass.sql.effects import Statement
from gatepass.sql.limits import TooComplexError as TooComplexError
from gatepass.sql.vocabulary import Dialect
from gatepass_dataplane.postgres import analyst_worker
from gatepass_dataplane.postgres.analyst_worker import HEADER

INLINE_CHARACTERS = 4096
INLINE_STATEMENTS = 64
LARGE_CHARACTERS = 256 * 1024
DEADLINE = 120.0
"""Seconds for one text, its wait for a worker included."""
IDLE = 60.0
MAX_WAITING = 256


class Analyst:
    def __init__(self, *, deadline: float = DEADLINE, idle: float = IDLE) -> None:
        # Texts of a few pages never wait behind a bulk load, and two loads never add up in memory.
        self._medium, self._large = _Lane(deadline, idle), _Lane(deadline, idle)

    async def classify(self, text: str, dialect: Dialect) -> tuple[Statement, ...]:
        """Raises TooComplexError."""
        if len(text) > limits.MAX_BYTES:
            raise TooComplexError(limits.TOO_LONG)
        if _is_small(text):
            return classify_or_raise(text, dialect)
        lane = self._large if len(text) > LARGE_CHARACTERS else self._medium
        return await lane.classify(text, dialect)

    def close(self) -> None:
        self._medium.close()
        self._large.close()


def _is_small(text: str) -> bool:
    return (
        len(text) <= INLINE_CHARACTERS
        and text.count(";") <= INLINE_STATEMENTS
        and limits.repeated_in(text) <= INLINE_CHARACTERS
    )


class _Lane:
    """One worker, started when it is needed and ended when it is idle."""

    def __init__(self, deadline: float, idle: float) -> None:
        self._deadline, self._idle = deadline, idle
        self._turn = asyncio.Lock()
        self._waiting = 0
        self._worker: asyncio.subprocess.Process | None = None
        self._retirement: asyncio.TimerHandle | None = None
        self._is_closed = False

    async def classify(self, text: str, dialect: Dialect) -> tuple[Statement, ...]:
        if self._waiting >= MAX_WAITING:
            raise TooComplexError("too many large texts are waiting to be analysed")
        self._waiting += 1
        try:
            async with asyncio.timeout(self._deadline), self._turn:
                answer = await self._ask(pickle.dumps((text, dialect)))
        except TimeoutError:
            raise TooComplexError(f"the text was not analysed in {self._deadline:g} s") from None
        except (OSError, asyncio.IncompleteReadError):
            raise TooComplexError("the analysis of the text ran out of resources") from None
        finally:
            self._waiting -= 1
        if isinstance(answer, str):
            raise TooComplexError(answer)
        return answer

    def close(self) -> None:
        self._is_closed = True
        self._retire()

    async def _ask(self, question: bytes) -> tuple[Statement, ...] | str:
        if self._retirement:
            self._retirement.cancel()
        try:
            worker = await self._ready_worker()
            assert worker.stdin is not None
            assert worker.stdout is not None
            worker.stdin.write(HEADER.pack(len(question)))
            worker.stdin.write(question)
            await worker.stdin.drain()
            answer = await _read_answer(worker.stdout)
        except BaseException:
            self._retire()  # or its answer would go to whoever asks next
            raise
        self._retirement = asyncio.get_running_loop().call_later(self._idle, self._retire)
        return answer

    async def _ready_worker(self) -> asyncio.subprocess.Process:
        if not self._is_closed and (self._worker is None or self._worker.returncode is not None):
            self._worker = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", analyst_worker.__name__),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=asyncio.subprocess.DEVNULL,  # the parser would quote the text there
                start_new_session=True,
            )
        if self._is_closed or self._worker is None:
            raise TooComplexError("the gateway is stopping")
        return self._worker

    def _retire(self) -> None:
        worker, self._worker = self._worker, None
        if self._retirement:
            self._retirement.cancel()
        if worker and worker.stdin:
            with suppress(ProcessLookupError):
                worker.kill()
            worker.stdin.close()


async def _read_answer(stream: asyncio.StreamReader) -> tuple[Statement, ...] | str:
    """It comes in batches, so that ten thousand statements are not unpacked in one breath."""
    statements: list[Statement] = []
    while size := HEADER.unpack(await stream.readexactly(HEADER.size))[0]:
        batch = pickle.loads(await stream.readexactly(size))  # noqa: S301 (from our own worker)
        if isinstance(batch, str):
            return batch
        statements += batch
        await asyncio.sleep(0)
    return tuple(statements)
