"""Where a `Child` starts."""

import ctypes
import json
import logging
import os
import signal
import sys
import threading
from typing import Any

from rennala.console import show_logs
from rennala.processes.runtime import exit_after

_PR_SET_PDEATHSIG = 1


def _die_with(parent: int) -> None:
    if sys.platform == "linux":  # this reaches even a child that is frozen
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch(lifeline: int) -> None:
        while os.getppid() == parent and os.read(lifeline, 1):
            pass
        os._exit(1)

    lifeline = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=watch, args=(lifeline,), daemon=True).start()


def _play(role: str, orders: dict[str, Any]) -> int:
    if role == "server":
        from rennala.processes.serving import serve_for_launcher

        return serve_for_launcher(orders)
    from rennala.processes.working import settings_from, work

    return work(settings_from(orders), quiet=orders["quiet"])


if __name__ == "__main__":
    orders = json.loads(sys.stdin.buffer.readline() or sys.exit(1))
    _die_with(orders["parent"])
    sys.path += [entry for entry in orders["path"] if entry not in sys.path]
    show_logs(logging.WARNING if orders["quiet"] else logging.INFO)
    exit_after(lambda: _play(sys.argv[1], orders))
