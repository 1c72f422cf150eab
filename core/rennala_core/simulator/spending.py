"""Keeps a simulated cluster's totals of seconds and bytes, at no cost for workers that sleep."""

from collections import defaultdict

from rennala_core.coordinator.commands import Step
from rennala_core.coordinator.used_seconds import UsedSeconds
from rennala_core.simulator.event_queue import EventQueue
from rennala_core.worker.stopwatch import Stopwatch


class Spending:
    """A worker is *busy* from when its job arrives, until the job is complete or stopped."""

    def __init__(self, events: EventQueue, workers: int) -> None:
        self.bytes = 0  # of all tensors, in both directions
        self.idle = set(range(workers))
        self.deliveries = UsedSeconds()
        self.used_seconds: defaultdict[int, float] = defaultdict(float)
        self._events = events
        self._all = Stopwatch()
        self._each: defaultdict[int, Stopwatch] = defaultdict(Stopwatch)

    def busy_seconds(self, worker: int | None = None) -> float:
        """Returns one worker's seconds, or those of them all."""
        return (self._all if worker is None else self._each[worker]).seconds(self._events.now)

    def began(self, worker: int) -> None:
        if worker in self.idle:
            self.idle.remove(worker)
            self._all.start(self._events.now)
            self._each[worker].start(self._events.now)

    def rests(self, worker: int) -> None:
        if worker not in self.idle:
            self.idle.add(worker)
            self._all.stop(self._events.now)
            self._each[worker].stop(self._events.now)

    def count_bytes(self, size: int) -> None:
        self.bytes += size

    def stepped(self, step: Step) -> None:
        for worker, seconds in self.deliveries.settle(step).items():
            self.used_seconds[worker] += seconds
