"""Making it safe for the user's code to fork, as a `DataLoader` or a `Pool` does.

A forked process never uses gRPC. It must only keep out of the way of its parent's.
"""

import os
import signal
import socket
import stat
import sys
import threading
from contextlib import suppress

_SIGNALS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}  # those that the event loop handles

_ports: set[int] = set()
_forking = threading.local()


def shield_from_forks(port: int) -> None:
    """A forked process will let go of the sockets to or from this port, and of our signals."""
    if not _ports:
        os.register_at_fork(before=_hold, after_in_parent=_release, after_in_child=_in_child)
    _ports.add(port)


def end_forks() -> None:
    """What `multiprocessing` would do at an ordinary exit."""
    if multiprocessing := sys.modules.get("multiprocessing"):
        for child in multiprocessing.active_children():
            with suppress(OSError, ValueError):
                child.kill()


def _hold() -> None:
    """Until the child has its own handlers, a signal meant for it would wake the parent's loop."""
    _forking.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)


def _release() -> None:
    signal.pthread_sigmask(signal.SIG_SETMASK, _forking.mask)


def _in_child() -> None:
    signal.set_wakeup_fd(-1)
    for number in _SIGNALS:
        if callable(signal.getsignal(number)):
            signal.signal(number, signal.SIG_DFL)
    _release()
    # Or the parent's peers would not see it die. The numbers stay taken, so none is reused.
    nothing = os.open(os.devnull, os.O_RDWR)
    with suppress(OSError):
        for descriptor in filter(_is_ours, map(int, os.listdir("/dev/fd"))):  # noqa: PTH208
            os.dup2(nothing, descriptor, inheritable=False)
    os.close(nothing)


def _is_ours(descriptor: int) -> bool:
    with suppress(OSError):
        if stat.S_ISSOCK(os.fstat(descriptor).st_mode):
            with socket.socket(fileno=os.dup(descriptor)) as copy:
                return copy.family in (socket.AF_INET, socket.AF_INET6) and (
                    copy.getsockname()[1] in _ports or copy.getpeername()[1] in _ports
                )
    return False
