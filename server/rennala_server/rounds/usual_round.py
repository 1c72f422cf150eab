"""What a round is likely to be, when its workers all run flat out on this host.

A wrong guess costs only time: the stop rule still ends a round, on what has been delivered.
"""

from collections import Counter, deque
from statistics import median
from typing import NamedTuple

from rennala_core.methods.base import Method
from rennala_core.methods.counts import Counts

_ROUNDS, _ALIKE = 8, 3  # of the last so many rounds, so many must have had the same counts


class Usual(NamedTuple):
    counts: dict[int, int]
    seconds: float


class RecentRounds:
    def __init__(self, method: Method) -> None:
        self._method = method
        self._counts: deque[frozenset[tuple[int, int]]] = deque(maxlen=_ROUNDS)
        self._seconds: deque[float] = deque(maxlen=_ROUNDS)
        self._overshot = False

    def note(self, counts: dict[int, int], seconds: float) -> None:
        """Counts that exceed the rule are never taken as usual, or they would stay so."""
        self._overshot = self._could_spare_one(Counts(counts))
        if not self._overshot:
            self._counts.append(frozenset(counts.items()))
            self._seconds.append(seconds)

    def usual(self, present: set[int]) -> Usual | None:
        for counts, times in Counter(self._counts).most_common(1):
            if times >= _ALIKE and not self._overshot and dict(counts).keys() == present:
                return Usual(dict(counts), median(self._seconds))
        return None

    def _could_spare_one(self, counts: Counts) -> bool:
        for worker in list(counts):
            counts[worker] -= 1
            if self._method.ready(counts):
                return True
            counts[worker] += 1
        return False
