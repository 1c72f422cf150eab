"""Putting Ctrl-C off until what there is has been saved."""

import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, Self

from rennala_server.signals import stop_signals


class DeferredInterrupt:
    """Notes a request to stop in `signal`, and raises KeyboardInterrupt at the end of the block.

    A second Ctrl-C raises at once, unless it is only a wrapper such as `timeout` passing one on.
    """

    def __init__(self) -> None:
        self.signal: int | None = None
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in stop_signals():
                self._handlers[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)
        if self.signal and kind is None:
            raise KeyboardInterrupt

    def _note(self, number: int, frame: FrameType | None) -> None:
        if self.signal is None:
            self.signal, self._noted_at = number, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() - self._noted_at > 1:
            raise KeyboardInterrupt


@contextmanager
def stop_as_ctrl_c() -> Iterator[None]:
    """Within the block, every request to stop raises KeyboardInterrupt."""
    before = {each: signal.signal(each, signal.default_int_handler) for each in stop_signals()}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)


def never_lose_ctrl_c() -> None:
    """Python drops an exception raised in a finaliser, which every import runs. Raise it again."""
    usual = sys.unraisablehook

    def raise_again(thread: int) -> None:
        """Only once the hook has returned, since Python would drop it there too."""
        while (top := sys._current_frames().get(thread)) and any(
            frame.f_code is hook.__code__ for frame, _ in traceback.walk_stack(top)
        ):
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    def hook(unraisable: "sys.UnraisableHookArgs") -> None:
        if unraisable.exc_type is KeyboardInterrupt:
            threading.Thread(target=raise_again, args=(threading.get_ident(),)).start()
        else:
            usual(unraisable)

    sys.unraisablehook = hook
