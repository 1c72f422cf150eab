"""How this process's threads share the cores, on Linux."""

import os
from contextlib import suppress
from pathlib import Path

_is_ours = False  # the policy was the default, and we changed it


def finish_before_switching() -> None:
    """For small messages, each of which passes through three threads.

    By default each thread that wakes preempts the one that woke it, finds the interpreter locked,
    and sleeps again. SCHED_BATCH lets the first finish.
    """
    global _is_ours
    with suppress(OSError, AttributeError):
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
            _is_ours = True


def switch_at_once() -> None:
    """For a heavy model, where a message would otherwise wait out a gradient's turn on the core."""
    global _is_ours
    for thread in Path("/proc/self/task").iterdir() if _is_ours else ():
        with suppress(OSError):
            os.sched_setscheduler(int(thread.name), os.SCHED_OTHER, os.sched_param(0))
    _is_ours = False
