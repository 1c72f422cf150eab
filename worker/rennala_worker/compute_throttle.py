"""A worker's power, as far as the server has streamed it."""

import math
from bisect import bisect_left, bisect_right
from operator import attrgetter

from rennala_core.power.piece import Piece
from rennala_core.power.schedule import Curve, Power, Work

_start = attrgetter("start")


class Throttle:
    def __init__(self) -> None:
        self._pieces: list[Piece] = []
        self._power: Power | None = None
        self._work: tuple[float, Work] | None = None
        self.since = math.inf  # before this the worker ran flat out

    def replace(self, pieces: list[Piece], until: float, at: float, needed_from: float) -> None:
        """Follow `pieces` from `at`, and forget the schedule before `needed_from`."""
        # Beyond what is known the power is 0, so a worker that is cut off waits.
        pieces = [*pieces, Piece(until, 0.0)] if until < math.inf else pieces
        current = max(0, bisect_right(pieces, at, key=_start) - 1)
        first_kept = max(0, bisect_right(self._pieces, needed_from, key=_start) - 1)
        kept = self._pieces[first_kept : bisect_left(self._pieces, at, key=_start)]
        self._pieces = [*kept, pieces[current].from_time(at), *pieces[current + 1 :]]
        self._power, self._work = Power(Curve(self._pieces)), None
        self.since = min(self.since, at)

    def deadline(self, start: float, gradients: int) -> float:
        """When that many gradients, begun at `start`, may be released."""
        if self._power is None or gradients <= 0:
            return start
        if self._work is None or self._work[0] != start:
            self._work = start, self._power.begin(start)
        return self._work[1].finish(gradients)
