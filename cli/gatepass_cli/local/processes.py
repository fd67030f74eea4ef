"""What Linux offers to keep child processes from outliving us. Elsewhere these do nothing."""

import ctypes
import os
import signal
import sys
from collections.abc import Callable

_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36

# Looked up now: between fork and exec, the loader's lock may belong to a thread that is gone.
_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


def tie_to_this_thread(death_signal: signal.Signals) -> Callable[[], None]:
    """A `preexec_fn` after which the child gets `death_signal` when the spawning thread ends.

    A change of user clears the setting, and `subprocess` runs this after that change.
    """
    parent = os.getpid()

    def tie() -> None:
        _set(_PR_SET_PDEATHSIG, death_signal)
        if os.getppid() != parent:
            os._exit(1)

    return tie


def adopt_orphans() -> None:
    """Become the parent of every descendant that loses its own, as a daemon does on purpose."""
    _set(_PR_SET_CHILD_SUBREAPER, 1)


def _set(option: int, value: int) -> None:
    if _prctl is not None:
        _prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))
