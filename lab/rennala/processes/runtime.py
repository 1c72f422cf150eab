"""How a server or worker process runs its event loop, and how it leaves."""

import os
import sys
import traceback
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, NoReturn, TypeVar

from rennala.console import say
from rennala_core.errors import InputError, RunError

T = TypeVar("T")

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130

os.environ.setdefault("GRPC_VERBOSITY", "NONE")  # read when gRPC loads; we report errors ourselves


def run_loop(main: Coroutine[Any, Any, T]) -> T:
    import uvloop

    sys.setswitchinterval(0.0005)  # or a busy thread keeps the event loop waiting for 5 ms
    return uvloop.run(main)


def exit_code_of(command: Callable[[], int | None]) -> int:
    try:
        return command() or 0
    except (InputError, RunError) as error:
        say(f"error: {error}")
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except MemoryError as error:
        say(f"error: out of memory: {error}")
        return FAILED
    except KeyboardInterrupt:
        return INTERRUPTED


def exit_after(command: Callable[[], int | None]) -> NoReturn:
    """Leaves without waiting for a thread that is deep inside a gradient."""
    try:
        code = exit_code_of(command)
    except Exception:
        traceback.print_exc()
        code = FAILED
    for stream in sys.stdout, sys.stderr:
        with suppress(OSError):
            stream.flush()
    os._exit(code)
