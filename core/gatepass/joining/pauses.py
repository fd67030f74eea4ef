"""How long to wait before asking the authority again."""

import random
from collections.abc import Iterator

_FIRST_SECONDS = 0.1


def pauses(longest: float = 5.0) -> Iterator[float]:
    """Growing, and with jitter, so that a fleet does not come back all at once."""
    pause = _FIRST_SECONDS
    while True:
        yield pause * random.uniform(0.5, 1)  # noqa: S311
        pause = min(pause * 2, longest)
