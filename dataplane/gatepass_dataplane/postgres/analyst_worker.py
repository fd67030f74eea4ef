"""The process in which an `Analyst` has large texts classified.

Each message is a length and a pickle. A question is a text and a dialect. Its answer is either a
string that says why not, or batches of statements followed by an empty message.
"""

import gc
import os
import pickle
import resource
import struct
import sys
from contextlib import suppress
from pathlib import Path

from gatepass.sql.classifier import classify_or_raise
from gatepass.sql.limits import TooComplexError

HEADER = struct.Struct("!I")
MAX_MEMORY_BYTES = 2 * 1024**3
BATCH = 50


def serve() -> None:
    _restrain()
    questions, answers = sys.stdin.buffer, sys.stdout.buffer
    while header := questions.read(HEADER.size):
        for message in _answer(questions.read(HEADER.unpack(header)[0])):
            answers.write(HEADER.pack(len(message)) + message)
        answers.flush()


def _answer(question: bytes) -> list[bytes]:
    gc.disable()  # a tree has no cycles, and searching it for some would double the time
    try:
        statements = classify_or_raise(*pickle.loads(question))  # noqa: S301 (from our parent)
    except TooComplexError as error:
        return [pickle.dumps(str(error))]
    finally:
        gc.enable()
    batches = [statements[at : at + BATCH] for at in range(0, len(statements), BATCH)]
    return [*map(pickle.dumps, batches), b""]


def _restrain() -> None:
    """When time or memory is short, the gateway comes first."""
    # A third of the container's limit for each of the two workers leaves the gateway its own.
    limit = os.environ.get("GATEPASS_MEMORY_LIMIT", "")
    allowance = min(int(limit) // 3, MAX_MEMORY_BYTES) if limit.isdecimal() else MAX_MEMORY_BYTES
    os.nice(5)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(ValueError, OSError):  # the limit is lower already, or this is not Linux
        resource.setrlimit(resource.RLIMIT_DATA, (allowance, allowance))
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")


if __name__ == "__main__":
    serve()
