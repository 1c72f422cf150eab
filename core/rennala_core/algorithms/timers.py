"""An algorithm's timers, each of which has a tag."""

import heapq
import math
from collections.abc import Hashable
from itertools import count


class Timers:
    """Timers that are due together run out in the order in which they were set."""

    def __init__(self) -> None:
        self._due: dict[Hashable, tuple[float, int]] = {}  # by tag, in the order of setting
        self._heap: list[tuple[float, int, Hashable]] = []  # it may hold timers that have moved
        self._numbers = count()

    def set(self, tag: Hashable, time: float | None) -> None:
        self._due.pop(tag, None)
        if time is not None and time < math.inf:
            self._due[tag] = time, next(self._numbers)
            heapq.heappush(self._heap, (*self._due[tag], tag))
        if len(self._heap) > 2 * len(self._due) + 16:
            self._heap = sorted((*entry, tag) for tag, entry in self._due.items())

    @property
    def next_time(self) -> float:
        while self._heap and self._due.get(self._heap[0][2]) != self._heap[0][:2]:
            heapq.heappop(self._heap)
        return self._heap[0][0] if self._heap else math.inf

    def pop(self) -> Hashable:
        """Removes the next timer, and returns its tag."""
        assert self.next_time < math.inf
        tag = heapq.heappop(self._heap)[2]
        del self._due[tag]
        return tag

    def state(self) -> list[tuple[Hashable, float]]:
        """Setting these again, in order, restores the timers."""
        return [(tag, time) for tag, (time, _) in self._due.items()]
