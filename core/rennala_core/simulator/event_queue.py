"""A virtual clock and the events that are due on it."""

import heapq
import math
from collections.abc import Callable
from itertools import count
from typing import TypeAlias

from rennala_core.power.schedule import TIE

Action: TypeAlias = Callable[[], None]

MESSAGE = -1  # the rank of anything that goes before the gradients of its instant


class EventQueue:
    """Events that tie in time run by rank, which for a gradient is its worker's number."""

    def __init__(self) -> None:
        self.now = 0.0
        self._later: list[tuple[float, int, int, Action]] = []
        self._instant: list[tuple[int, int, float, Action]] = []
        self._instant_ends = 0.0
        self._order = count()

    def add(self, time: float, action: Action, rank: int = MESSAGE) -> None:
        if time <= self._instant_ends:
            heapq.heappush(self._instant, (rank, next(self._order), time, action))
        elif time < math.inf:
            heapq.heappush(self._later, (time, rank, next(self._order), action))

    @property
    def next_time(self) -> float:
        if self._instant:
            return self.now
        return self._later[0][0] if self._later else math.inf

    def run_next(self) -> None:
        if not self._instant:
            self._instant_ends = self._later[0][0] * (1 + TIE)
            while self._later and self._later[0][0] <= self._instant_ends:
                time, rank, order, action = heapq.heappop(self._later)
                heapq.heappush(self._instant, (rank, order, time, action))
        _, _, time, action = heapq.heappop(self._instant)
        self.now = max(self.now, time)
        action()
