"""When a worker may next announce its count."""

import asyncio
import time
from collections.abc import Callable


class AnnouncementTimer:
    """Holds announcements back, and says when one that has had to wait may go.

    It is used on the event loop. Any thread may read `will_wake`.
    """

    def __init__(self) -> None:
        self._held_until = 0.0  # on the monotonic clock
        self._handle: asyncio.TimerHandle | None = None

    @property
    def will_wake(self) -> bool:
        return self._handle is not None

    def hold(self, seconds: float) -> None:
        self._held_until = time.monotonic() + seconds

    def wake_when_due(self, wake: Callable[[], None]) -> bool:
        """Returns False, and will not wake, if nothing is held back."""
        if (wait := self._held_until - time.monotonic()) <= 0:
            return False
        self._handle = self._handle or asyncio.get_running_loop().call_later(wait, self._ring, wake)
        return True

    def cancel(self) -> None:
        if self._handle:
            self._handle.cancel()
            self._handle, self._held_until = None, 0.0

    def _ring(self, wake: Callable[[], None]) -> None:
        self._handle = None
        wake()
