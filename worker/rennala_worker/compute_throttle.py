"""Turns a worker's power, its speed in gradients a second, into deadlines for its gradients."""

import math
from bisect import bisect_left, bisect_right
from operator import attrgetter

from rennala_core.power.piece import Piece
from rennala_core.power.schedule import Curve, Power, Work

_start = attrgetter("start")


class Throttle:
    """Holds the part of the power schedule that the server has streamed and that still matters."""

    def __init__(self) -> None:
        self._pieces: list[Piece] = []
        self._power: Power | None = None
        self._work: Work | None = None  # cached, for the gradients begun at `_work_start`
        self._work_start = 0.0
        self.since = math.inf  # before this time the worker was unthrottled

    def replace(self, pieces: list[Piece], until: float, at: float, needed_from: float) -> None:
        """Follows `pieces` from `at` to `until`, and forgets the schedule before `needed_from`."""
        # Beyond what is known the power is 0, so a worker that is cut off waits.
        pieces = [*pieces, Piece(until, 0.0)] if until < math.inf else pieces
        current = max(0, bisect_right(pieces, at, key=_start) - 1)
        first_kept = max(0, bisect_right(self._pieces, needed_from, key=_start) - 1)
        kept = self._pieces[first_kept : bisect_left(self._pieces, at, key=_start)]
        self._pieces = [*kept, pieces[current].from_time(at), *pieces[current + 1 :]]
        self._power = Power(Curve(self._pieces))
        self._work = None
        self.since = min(self.since, at)

    def deadline(self, start: float, work: float) -> float:
        """Returns the time at which that much work, begun at `start`, may be released."""
        if self._power is None or work <= 0:
            return start
        if self._work is None or self._work_start != start:
            self._work = self._power.begin(start)
            self._work_start = start
        return self._work.finish(work)
