"""Predicts when each round ends, from the workers' powers alone.

Worker i has the power v_i(t), in gradients a second, whose integral is its work V_i(t). In a round
that began at t̄_{k−1}, the worker has finished B_i = ⌊V_i(t) − V_i(t̄_{k−1})⌋ gradients by time t.
Round k ends at t̄_k, the first time at which those counts meet the method's stop rule.

A round may have billions of gradients, so the search never walks through them. It narrows a bracket
around t̄_k until no worker finishes two gradients inside the bracket. It then takes the few
gradients inside in order.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import count
from typing import NamedTuple

from rennala_core.methods.base import Method
from rennala_core.methods.counts import ENDLESS, Counts
from rennala_core.power.cost import CostKey
from rennala_core.power.schedule import TIE, Power, Work


class Predictor:
    """Predicts the ends of a method's rounds, as if the network and the server took no time."""

    def __init__(self, method: Method, powers: Mapping[int, Power]) -> None:
        self._method = method
        self._fastest_first = sorted(powers.items(), key=lambda item: -item[1].fastest)
        self._constant = all(each.curve.constant and not each.cost for each in powers.values())
        self._duration: float | None = None  # the last round's, as a first guess at the next

    def round_end(self, start: float, round: int = 1) -> float:
        """Returns when a round that began at `start` ends. Infinity means never.

        The round's number matters only to workers with a cost, whose draws it keys.
        """
        if start == math.inf:
            return start
        if self._constant:
            # Every round takes the same time, so one search is enough.
            self._duration = self._duration or self._search(0.0, round)
            return start + self._duration
        end = self._search(start, round)
        self._duration = end - start if end < math.inf else None
        return end

    def times(self) -> Iterator[float]:
        """Yields t̄_1, t̄_2, and so on without end."""
        time = 0.0
        for round in count(1):
            time = self.round_end(time, round)
            yield time

    def _search(self, start: float, round: int) -> float:
        search = _Search(self._method, self._fastest_first, start, CostKey(round))
        return search.run(guess=self._duration or 1e-3)


class _Sample(NamedTuple):
    """The state of the round at one time."""

    time: float
    counts: Counts
    ready: bool  # the counts meet the stop rule
    # The fraction of the round that is done, minus 1, so it crosses 0 about when the round ends.
    # None if the method has no such measure.
    excess: float | None


class _Search:
    """Searches for the end of one round. `powers` must be sorted, the fastest first."""

    def __init__(
        self, method: Method, powers: list[tuple[int, Power]], start: float, key: CostKey
    ) -> None:
        self._key = key
        self._method = method
        self._powers = powers
        self._start = start
        self._work: dict[int, Work] = {}

    def run(self, guess: float) -> float:
        """Returns the round's end. `guess` is a duration, which is doubled until it is enough."""
        low = self._sample(self._start)
        high = self._sample(self._start + guess)
        doublings = 0
        while not high.ready:
            doublings += 1
            guess *= 2
            # Ask only now and then whether the round is endless, since that visits every worker.
            if doublings % 4 == 0 and (guess > 1e30 or not self._can_end()):
                return math.inf
            low, high = high, self._sample(self._start + guess)
        return self._first_ready(*self._narrow(low, high))

    def _narrow(self, low: _Sample, high: _Sample) -> tuple[_Sample, _Sample]:
        """Shrinks the bracket until no worker finishes two gradients inside it.

        The rule holds at `high` and not at `low`. If the method measures its progress, we use the
        Illinois variant of regula falsi, which halves the value at an end that is kept twice in a
        row. Otherwise we bisect.
        """
        moved_high = None  # whether the last iteration moved `high`, and not `low`
        while high.time - low.time > TIE * high.time:
            # The most gradients that any one worker finishes inside the bracket.
            gap = max((high.counts[w] - low.counts[w] for w in high.counts), default=0)
            if gap <= 1:
                break
            fraction = 0.5
            if low.excess and high.excess is not None and low.excess < 0 <= high.excess:
                margin = 0.9 / gap  # a shorter move would change no count
                fraction = min(max(low.excess / (low.excess - high.excess), margin), 1 - margin)
                if not high.excess and moved_high:
                    fraction = 0.5  # progress is flat here, so interpolation would not help
            middle = self._sample(low.time + fraction * (high.time - low.time))
            kept = low if middle.ready else high
            if kept.excess and moved_high == middle.ready:
                kept = kept._replace(excess=kept.excess / 2)
            low, high = (kept, middle) if middle.ready else (middle, kept)
            moved_high = middle.ready
        return low, high

    def _first_ready(self, low: _Sample, high: _Sample) -> float:
        """Adds the bracket's gradients in order of time, and returns when the rule first holds."""
        counts = low.counts
        inside = [
            (self._work[worker].finish(done), worker)
            for worker, done in high.counts.items()
            if done > counts[worker]
        ]
        for time, worker in sorted(inside):
            counts[worker] = high.counts[worker]
            if self._method.ready(counts):
                return time
        return high.time

    def _sample(self, time: float) -> _Sample:
        """Counts the gradients that are finished at `time`, and applies the stop rule."""
        found = {}
        for worker, power in self._powers:
            # 0.9 is one gradient, less room for rounding. `not >=` also catches the NaN of ∞ · 0.
            if not power.fastest * (time - self._start) >= 0.9:
                break  # this worker cannot have finished a gradient, nor can any slower worker
            found[worker] = self._work_of(worker, power).count(time)
        counts = Counts(found)
        progress = self._method.progress(counts)
        excess = None if progress is None else progress - 1
        return _Sample(time, counts, bool(counts) and self._method.ready(counts), excess)

    def _can_end(self) -> bool:
        """Whether all the gradients that will ever be finished could meet the rule."""
        most = {worker: self._work_of(worker, power).most() for worker, power in self._powers}
        counts = Counts({w: ENDLESS if each is None else each for w, each in most.items()})
        return bool(counts) and self._method.ready(counts)

    def _work_of(self, worker: int, power: Power) -> Work:
        if worker not in self._work:
            self._work[worker] = power.begin(self._start, self._key)
        return self._work[worker]
