"""A worker's number among those of its host, by which they share its GPUs."""

import errno
import socket
import sys
from functools import cache
from itertools import count

_held: list[socket.socket] = []


@cache
def local_rank() -> int | None:
    """The lowest that no other process holds, whoever started it. None where that is unknown.

    It is held as the name of an abstract socket, which takes no calls and goes with its process.
    """
    if sys.platform != "linux":
        return None
    _held.append(holder := socket.socket(socket.AF_UNIX))
    for rank in count():
        try:
            holder.bind(f"\0rennala-worker-{rank}")
            return rank
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                break
    return None
