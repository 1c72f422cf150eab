"""The run's time: the server's monotonic clock, from the start of round 1."""

import time


class RunClock:
    """Stands at `stopped_at` until it is started. Given an `epoch`, it is already running."""

    def __init__(self, stopped_at: float = 0.0, epoch: float | None = None) -> None:
        self._stopped_at = stopped_at
        self.epoch = epoch

    def start(self) -> float:
        if self.epoch is None:
            self.epoch = time.monotonic() - self._stopped_at
        return self.epoch

    def now(self) -> float:
        return self._stopped_at if self.epoch is None else time.monotonic() - self.epoch
