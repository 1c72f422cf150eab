"""The simulator's virtual clock, and the queue of events that are due on it."""

import heapq
import math
from collections.abc import Callable
from itertools import count
from typing import TypeAlias

from rennala_core.power.schedule import TIE

Action: TypeAlias = Callable[[], None]

MESSAGE = -1  # the priority of every event but a gradient's, so that it runs first in its instant
_FEW = 64  # unwanted actions, which are not worth a pass over the queue


class EventQueue:
    """Runs actions in order of time, and moves `now` forward as it does.

    Times that differ only by rounding count as one *instant*. Within an instant, the lowest
    priority runs first, and then the earliest added. A gradient's priority is its worker's number,
    so ties always break in the same way.
    """

    def __init__(self) -> None:
        self.now = 0.0
        # Two heaps: the future by time, and the current instant by priority.
        self._later: list[tuple[float, int, int, Action]] = []
        self._instant: list[tuple[int, int, float, Action]] = []
        self._instant_ends = 0.0
        self._order = count()
        self._unwanted: set[int] = set()

    def add(self, time: float, action: Action, priority: int = MESSAGE) -> int:
        """Schedules an action, and returns its number. An action at infinity never runs."""
        number = next(self._order)
        if time <= self._instant_ends:
            heapq.heappush(self._instant, (priority, number, time, action))
        elif time < math.inf:
            heapq.heappush(self._later, (time, priority, number, action))
        return number

    def forget(self, number: int | None) -> None:
        """Lets an action be dropped, so that those far ahead do not pile up. It may yet run."""
        if number is not None:
            self._unwanted.add(number)
        if len(self._unwanted) > len(self._later) / 2 + _FEW:
            self._later = [each for each in self._later if each[2] not in self._unwanted]
            heapq.heapify(self._later)
            self._unwanted.clear()

    @property
    def next_time(self) -> float:
        if self._instant:
            return self.now
        return self._later[0][0] if self._later else math.inf

    def run_next(self) -> None:
        """Runs one event. If the current instant is used up, it first gathers the next."""
        if not self._instant:
            self._instant_ends = self._later[0][0] * (1 + TIE)
            while self._later and self._later[0][0] <= self._instant_ends:
                time, priority, order, action = heapq.heappop(self._later)
                heapq.heappush(self._instant, (priority, order, time, action))
        _, _, time, action = heapq.heappop(self._instant)
        self.now = max(self.now, time)
        action()
