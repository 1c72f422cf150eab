"""When bytes have crossed a bandwidth that several connections share equally, as TCP's about do."""

import heapq
import math
from collections import deque
from collections.abc import Hashable
from itertools import count
from typing import Generic, TypeVar

from rennala_core.power.schedule import Power

T = TypeVar("T")


class Shaper(Generic[T]):
    """Processor sharing: each busy connection has been served the same bytes, so one count does.

    Its times are exact however late it is asked, so a coarse timer loses no bandwidth.
    """

    def __init__(self, bandwidth: Power | None) -> None:
        self._bandwidth, self._origin = bandwidth, 0.0
        self._queues: dict[Hashable, deque[tuple[int, T]]] = {}
        self._heads: list[tuple[float, int, Hashable]] = []  # by `_served` when each will be done
        self._order = count()
        self._served = self._time = 0.0
        self._crossed: list[tuple[float, T]] = []

    @property
    def connections(self) -> int:
        return len(self._queues)

    @property
    def next_time(self) -> float:
        """When `take` will next have something, unless more is added."""
        return self._crossed[0][0] if self._crossed else self._head_end()

    def add(self, connection: Hashable, size: int, piece: T, now: float) -> None:
        self._advance(now)
        queue = self._queues.setdefault(connection, deque())
        queue.append((size, piece))
        if len(queue) == 1:
            heapq.heappush(self._heads, (self._served + size, next(self._order), connection))

    def take(self, now: float) -> list[tuple[float, T]]:
        """The pieces that have crossed by now, each with its time."""
        self._advance(now)
        crossed, self._crossed = self._crossed, []
        return crossed

    def drop(self, connection: Hashable, now: float) -> None:
        self._advance(now)
        if self._queues.pop(connection, None):
            self._heads = [head for head in self._heads if head[2] != connection]
            heapq.heapify(self._heads)

    def change(self, bandwidth: Power | None, now: float, origin: float = 0.0) -> None:
        """`origin` is when the bandwidth's own clock reads 0."""
        self._advance(now)
        self._bandwidth, self._origin = bandwidth, min(origin, self._time)

    def rate(self, now: float, over: float) -> float:
        if self._bandwidth is None:
            return math.inf
        return self._work(self._bandwidth, now, now + over) / over

    def _head_end(self) -> float:
        if not self._heads:
            return math.inf
        if self._bandwidth is None:
            return self._time
        needed = max(0.0, self._heads[0][0] - self._served) * len(self._heads)
        end = self._bandwidth.begin(self._time - self._origin).finish(needed)
        return max(self._time, self._origin + end)

    def _advance(self, now: float) -> None:
        while self._heads and (end := self._head_end()) <= now:
            self._time, (self._served, _, connection) = end, heapq.heappop(self._heads)
            queue = self._queues[connection]
            self._crossed.append((end, queue.popleft()[1]))
            if queue:
                head = self._served + queue[0][0], next(self._order), connection
                heapq.heappush(self._heads, head)
            else:
                del self._queues[connection]
        if self._heads and self._bandwidth and now > self._time:
            self._served += self._work(self._bandwidth, self._time, now) / len(self._heads)
        self._time = max(self._time, now)

    def _work(self, bandwidth: Power, start: float, end: float) -> float:
        return bandwidth.work(end - self._origin) - bandwidth.work(start - self._origin)
