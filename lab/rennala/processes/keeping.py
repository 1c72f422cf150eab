"""Keeping a worker going on a machine that is not the launcher's."""

import signal
import threading

from rennala.console import say
from rennala.processes.children import Child, how_it_ended
from rennala.processes.orders import WorkerOrders
from rennala.processes.runtime import BAD_INPUT, FAILED

_TERMINATED = 128 + signal.SIGTERM  # as by a machine that shuts down
_KILLS, _FAILURES = 100, 2  # that are followed by another start


def keep_worker(orders: WorkerOrders, unwanted: threading.Event) -> int | None:
    """Returns the exit code of the last, or None once it is `unwanted`."""
    kills = failures = 0
    while not unwanted.is_set():
        child = Child(orders._replace(terminated=_TERMINATED))
        while (code := child.exit_code) is None and not unwanted.wait(0.1):
            pass
        child.signal(signal.SIGTERM)  # a supervisor then ends its own child
        child.end(3)
        if code is None or unwanted.is_set():
            break
        kills, failures = kills + (code != FAILED), failures + (code == FAILED)
        if code in (0, BAD_INPUT) or kills > _KILLS or failures > _FAILURES:
            return code
        say(f"worker {orders.place} {how_it_ended(code)}; starting it again")
        unwanted.wait(min(kills + failures - 1, 10))
    return None
