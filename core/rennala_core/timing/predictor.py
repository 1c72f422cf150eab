"""t̄_k: the first time at which B_i = ⌊V_i(t) − V_i(t̄_{k−1})⌋ meets a method's stop rule.

The search brackets that time until no worker finishes two gradients inside the bracket, and then
takes the gradients inside it in order. It never walks through the S gradients of a round.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from rennala_core.methods.base import Method
from rennala_core.methods.counts import ENDLESS, Counts
from rennala_core.power.schedule import TIE, Power, Work


class Predictor:
    """The ends of a method's rounds under the given powers, with a free network and server."""

    def __init__(self, method: Method, powers: Mapping[int, Power]) -> None:
        self._method = method
        self._fastest_first = sorted(powers.items(), key=lambda item: -item[1].peak)
        self._constant = all(power.curve.constant for power in powers.values())
        self._duration: float | None = None  # of the last round, and so a guess at the next

    def round_end(self, start: float) -> float:
        """When a round begun at `start` ends. Infinity means never."""
        if start == math.inf:
            return start
        if self._constant:
            self._duration = self._duration or self._search(0.0)
            return start + self._duration
        end = self._search(start)
        self._duration = end - start if end < math.inf else None
        return end

    def times(self) -> Iterator[float]:
        """t̄_1, t̄_2, and so on without end."""
        time = 0.0
        while True:
            yield (time := self.round_end(time))

    def _search(self, start: float) -> float:
        return _Search(self._method, self._fastest_first, start).run(self._duration or 1e-3)


class _Probe(NamedTuple):
    time: float
    counts: Counts
    ready: bool
    excess: float | None  # progress − 1, when the method measures progress


class _Search:
    def __init__(self, method: Method, powers: list[tuple[int, Power]], start: float) -> None:
        self._method = method
        self._powers = powers
        self._start = start
        self._work: dict[int, Work] = {}

    def run(self, guess: float) -> float:
        low = self._probe(self._start)
        high = self._probe(self._start + guess)
        doublings = 0
        while not high.ready:
            doublings += 1
            guess *= 2
            if doublings % 4 == 0 and (guess > 1e30 or not self._can_end()):
                return math.inf
            low, high = high, self._probe(self._start + guess)
        return self._first_ready(*self._narrow(low, high))

    def _narrow(self, low: _Probe, high: _Probe) -> tuple[_Probe, _Probe]:
        """The Illinois method on the round's progress; bisection if there is no such measure."""
        moved_high = None
        while high.time - low.time > TIE * high.time:
            gap = max((high.counts[w] - low.counts[w] for w in high.counts), default=0)
            if gap <= 1:
                break
            share = 0.5
            if low.excess and high.excess is not None and low.excess < 0 <= high.excess:
                margin = 0.9 / gap  # a shorter move would change no count
                share = min(max(low.excess / (low.excess - high.excess), margin), 1 - margin)
                if not high.excess and moved_high:
                    share = 0.5  # progress is level here, and points nowhere
            middle = self._probe(low.time + share * (high.time - low.time))
            kept = low if middle.ready else high
            if kept.excess and moved_high == middle.ready:
                kept = kept._replace(excess=kept.excess / 2)
            low, high = (kept, middle) if middle.ready else (middle, kept)
            moved_high = middle.ready
        return low, high

    def _first_ready(self, low: _Probe, high: _Probe) -> float:
        counts = low.counts
        inside = [
            (self._work[worker].finish(count), worker)
            for worker, count in high.counts.items()
            if count > counts[worker]
        ]
        for time, worker in sorted(inside):
            counts[worker] = high.counts[worker]
            if self._method.ready(counts):
                return time
        return high.time

    def _probe(self, time: float) -> _Probe:
        found = {}
        for worker, power in self._powers:
            if not power.peak * (time - self._start) >= 0.9:
                break  # too slow to have finished one, as are all after it
            found[worker] = self._work_of(worker, power).count(time)
        counts = Counts(found)
        progress = self._method.progress(counts)
        excess = None if progress is None else progress - 1
        return _Probe(time, counts, bool(counts) and self._method.ready(counts), excess)

    def _can_end(self) -> bool:
        most = {worker: self._work_of(worker, power).most() for worker, power in self._powers}
        counts = Counts({w: ENDLESS if count is None else count for w, count in most.items()})
        return bool(counts) and self._method.ready(counts)

    def _work_of(self, worker: int, power: Power) -> Work:
        if worker not in self._work:
            self._work[worker] = power.begin(self._start)
        return self._work[worker]
