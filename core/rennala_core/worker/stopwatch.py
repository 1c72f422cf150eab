"""Adds up the seconds for which workers are busy."""


class Stopwatch:
    """Counts a second for each worker that has been started, and not stopped since."""

    def __init__(self) -> None:
        self._running = 0
        self._offset = 0.0  # the sum of the times of all stops, less that of all starts

    def start(self, now: float) -> None:
        self._running += 1
        self._offset -= now

    def stop(self, now: float) -> None:
        self._running -= 1
        self._offset += now

    @property
    def is_running(self) -> bool:
        return self._running > 0

    def seconds(self, now: float) -> float:
        return self._offset + self._running * now
