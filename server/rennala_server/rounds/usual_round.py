"""What a round is likely to be, when its workers all run flat out on this host.

A wrong guess costs time, or makes a round larger. The stop rule must still hold.
"""

from collections import Counter, deque
from statistics import median
from typing import NamedTuple

from rennala_core.methods.base import Method
from rennala_core.methods.counts import Counts
from rennala_core.spec.experiment import Experiment, local_table_of, method_of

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
            if counts and self._method.ready(counts):
                return True
            counts[worker] += 1
        return False


def recent_rounds_for(experiment: Experiment) -> RecentRounds | None:
    """Local steps must be asked for, since the request says which of them the record has."""
    method = method_of(experiment)
    is_plain = local_table_of(experiment) is None
    return RecentRounds(method) if isinstance(method, Method) and is_plain else None
