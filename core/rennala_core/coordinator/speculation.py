"""Predicts each worker's gradient count in a round, so that the sums can go up unasked.

This saves the round trip in which workers announce their counts and the server asks for the sums.
A wrong prediction only costs time or makes a round larger, because the stop rule must still hold.
"""

import math
from collections import Counter, deque
from collections.abc import Collection
from itertools import islice
from statistics import median
from typing import NamedTuple

from rennala_core.coordinator.commands import Speculation
from rennala_core.methods.base import AnyMethod, Method
from rennala_core.methods.counts import Counts
from rennala_core.spec.exchange import Exchange

_HISTORY = 8  # rounds
_ALIKE = 3  # rounds of the history that must have had the same counts
_FORCED_IN_A_ROW = 2  # rounds, after which there is no prediction. A single one is usually noise


class _Round(NamedTuple):
    counts: frozenset[tuple[int, int]]  # pairs of a worker and its count
    seconds: float


class Speculator:
    """Learns the counts from recent rounds.

    Workers stop at the predicted count, so a prediction tends to come true. We therefore learn only
    from rounds that would have ended the same way without one, and call the others *forced*.
    """

    def __init__(self, method: Method) -> None:
        self._method = method
        self._rounds: deque[_Round | None] = deque(maxlen=_HISTORY)  # None for a forced round
        self._last_release = -math.inf  # when this round's latest gradient was released
        self._next_due: dict[int, float] = {}  # when each worker would finish one more gradient

    def delivered(self, worker: int, count: int, began: float, released: float) -> None:
        """Notes that the worker gave this round `count` gradients, computed between two times."""
        self._last_release = max(self._last_release, released)
        if count != self._method.quota:  # at its quota, a worker would have stopped anyway
            self._next_due[worker] = released + (released - began) / count

    def round_ended(self, counts: dict[int, int], seconds: float) -> None:
        """Adds the round's counts and length to the history, or notes that it was forced."""
        # The round was forced if a worker stopped with time for another gradient, or if the round
        # waited for a gradient that the stop rule did not need.
        could_give_more = min(self._next_due.values(), default=math.inf) < self._last_release
        is_forced = could_give_more or self._could_spare_one(Counts(counts))
        self._rounds.append(None if is_forced else _Round(frozenset(counts.items()), seconds))
        self._last_release = -math.inf
        self._next_due = {}

    def predict(self, workers: Collection[int], rest: float = 0.0) -> dict[int, Speculation]:
        """Returns a prediction for each of the next round's workers, or for none of them.

        `rest` is the most seconds that a worker should idle after its upload.
        """
        latest = islice(reversed(self._rounds), _FORCED_IN_A_ROW)
        if all(each is None for each in latest):
            return {}
        rounds = list(filter(None, self._rounds))
        ((counts, occurrences),) = Counter(each.counts for each in rounds).most_common(1)
        if occurrences < _ALIKE or dict(counts).keys() != set(workers):
            return {}
        seconds = median(each.seconds for each in rounds if each.counts == counts)
        return {worker: Speculation(count, seconds, rest) for worker, count in counts}

    def _could_spare_one(self, counts: Counts) -> bool:
        """Whether the stop rule would have held with one gradient fewer."""
        for worker in list(counts):
            counts[worker] -= 1
            if counts and self._method.ready(counts):
                return True
            counts[worker] += 1
        return False


def speculator_for(exchange: Exchange, method: AnyMethod, model_bytes: int) -> Speculator | None:
    """Returns a speculator if workers send sums of gradients, and otherwise None.

    Local steps must always be asked for, because only a request trims the worker's step log.
    """
    if not isinstance(method, Method) or exchange.has_local_steps:
        return None
    return Speculator(method) if exchange.uploads_sums(method, model_bytes) else None
