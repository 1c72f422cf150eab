"""Runs a script as `python` would, and intercepts its call to train."""

import runpy
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import redirect_stderr, redirect_stdout
from importlib import import_module
from io import StringIO
from pathlib import Path
from typing import Any, TypeVar

from rennala_core.errors import InputError, user_code
from rennala_core.problems.scripts.imports import LIBRARIES, after_import
from rennala_core.problems.scripts.training import Taker, Training

T = TypeVar("T")

_taker = Taker()
_hooked: set[str] = set()


def run_script(path: Path, argv: list[str]) -> None:
    """Runs the script in this thread."""
    sys.argv = [str(path), *argv]
    sys.path.insert(0, str(path.resolve().parent))
    runpy.run_path(str(path), run_name="__main__")


def _take_over(module: Any) -> None:
    import_module(f"{__package__}.{LIBRARIES[module.__name__]}").take_over(module.Trainer, _taker)


class _Discarded(StringIO):
    """A text stream that drops what is written, since a library's logger may keep it for ever."""

    def write(self, text: str) -> int:
        return len(text)


def training_of(path: Path, argv: list[str]) -> Training:
    """Runs the script in a new thread as far as its call to train, and returns that call."""

    def start(hold: Callable[[Training], None]) -> None:
        _taker.take = hold
        run_script(path, argv)

    for library in LIBRARIES.keys() - _hooked:
        _hooked.add(library)
        after_import(library, _take_over)
    return run_until_held(path, "its trainer", start)


def run_until_held(path: Path, awaited: str, start: Callable[[Callable[[T], None]], None]) -> T:
    """Calls `start(hold)` in a new thread, and returns what the script gives to `hold`.

    The thread stays blocked in `hold` for ever, so none of the script's `finally` blocks run.
    """
    reached: Future[T] = Future()

    def hold(held: T) -> None:
        reached.set_result(held)
        threading.Event().wait()

    def run() -> None:
        try:
            with user_code(path.name):
                start(hold)
            raise InputError(f"{path.name} ended in this process before it reached {awaited}")
        except BaseException as error:
            reached.set_exception(error)

    # Its first process has printed these lines already, and the signals are rennala's.
    handle, signal.signal = signal.signal, lambda *_: signal.SIG_DFL
    try:
        with redirect_stdout(_Discarded()), redirect_stderr(_Discarded()):
            threading.Thread(target=run, name="script", daemon=True).start()
            return reached.result()
    finally:
        signal.signal = handle
