"""A worker's power v(t), in gradients a second, and its work V(t), which is the integral of v.

A worker that begins at t0 has finished ⌊V(t) − V(t0)⌋ gradients by time t. A `Curve` joins pieces
into a whole schedule. A `Power` scales a curve, and `Work` counts gradients from a start time.
Links use the same classes for a bandwidth or a delay that varies.

People type round numbers, so a gradient often ends exactly as an outage begins. Rounding error must
not push that gradient past the outage. Amounts whose relative difference is below `TIE` therefore
count as equal, and such a gradient ends exactly at the boundary between the two pieces.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, count, takewhile

from rennala_core import limits
from rennala_core.errors import InputError
from rennala_core.power.cost import Cost, CostKey
from rennala_core.power.piece import Piece

TIE = 1e-11


class Curve:
    """A power over all time, made of pieces in time order.

    The pieces are read only as far as they are needed, so there may be no end to them. The last
    piece holds for ever, unless a `period` repeats the whole curve. `peak` is an upper bound on the
    rate. Reading changes the curve, so threads must not use one curve until it has been read to its
    end.
    """

    def __init__(
        self, pieces: Iterable[Piece], peak: float = math.inf, period: float | None = None
    ) -> None:
        self.peak = peak
        self.period = period
        # A periodic curve gets an extra last piece, whose start marks the end of the period.
        self._unread: Iterator[Piece] | None = iter(
            chain(pieces, [Piece(period, 0.0)]) if period else pieces
        )
        self._pieces = [next(self._unread)]
        self._starts = [self._pieces[0].start]
        self._works = [0.0]  # V at the start of each piece
        # Read a whole period now, so that `_works[-1]` is the work of one period. Any other curve
        # is read just past its start, which shows whether it has a second piece.
        self._index(period or self._starts[0])

    @property
    def constant(self) -> bool:
        """Whether the rate is known never to change."""
        first = self._pieces[0]
        return not (self._unread or len(self._pieces) > 1 or first.slope or first.amplitude)

    @property
    def total(self) -> float:
        """All the work that will ever be done, V(∞). This is infinity while pieces are unread."""
        if self.period:
            return math.inf if self._works[-1] else 0.0
        return math.inf if self._unread or self._pieces[-1].level else self._works[-1]

    def rate(self, time: float) -> float:
        time = time % self.period if self.period else time
        return self._pieces[self._index(time)].rate(time)

    def work(self, time: float) -> float:
        """Returns V(time), the work done since time 0."""
        done = 0.0
        if self.period:
            cycles, time = divmod(time, self.period)
            done = cycles * self._works[-1]
        index = self._index(time)
        return done + self._works[index] + self._pieces[index].work(time)

    def reach(self, work: float, slack: float) -> float:
        """Returns the first time at which V equals `work`.

        If V is within `slack` of `work` where a piece starts, this returns that start.
        """
        elapsed = 0.0
        if self.period and self._works[-1]:
            # Skip whole periods. Work that just fills a period is sought inside that period, since
            # the period may end with an outage.
            cycles = max(0, math.ceil((work - slack) / self._works[-1]) - 1)
            elapsed = cycles * self.period
            work -= cycles * self._works[-1]
            work = min(work, self._works[-1])
        while self._unread and self._works[-1] < work - slack:
            self._read()
        index = bisect_left(self._works, work - slack)
        if index < len(self._works) and self._works[index] <= work + slack:
            return elapsed + self._starts[index]
        return elapsed + self._pieces[index - 1].reach(work - self._works[index - 1])

    def pieces(self, start: float) -> Iterator[Piece]:
        """Yields the pieces from `start` on. A periodic curve repeats without end."""
        cycle, within = divmod(start, self.period) if self.period else (0.0, start)
        index = self._index(within)
        yield self._pieces[index].from_time(within)._replace(start=start)
        for position in count(index + 1):
            if self.period:
                cycles, position = divmod(position, len(self._pieces) - 1)
                piece = self._pieces[position]
                yield piece._replace(start=piece.start + (cycle + cycles) * self.period)
            elif position < len(self._pieces) or self._read():
                yield self._pieces[position]
            else:
                return

    def read_all(self) -> "Curve":
        """Reads every piece, so that `total` and `constant` are exact. The pieces must end."""
        while self._read():
            pass
        return self

    def one_period(self) -> list[Piece]:
        """Returns all the pieces of a curve that ends, or one period of a curve that repeats."""
        self.read_all()
        return self._pieces[:-1] if self.period else self._pieces[:]

    def _index(self, time: float) -> int:
        """Returns the index of the piece in force at `time`, and reads that far if need be."""
        while self._unread and self._starts[-1] <= time:
            self._read()
        return max(0, bisect_right(self._starts, time) - 1)

    def _read(self) -> bool:
        """Reads one more piece. Returns False if there are no more."""
        piece = next(self._unread, None) if self._unread else None
        if piece is None:
            self._unread = None
            return False
        if len(self._pieces) >= limits.PIECES:
            raise InputError(
                f"a power schedule has passed the limit of {limits.PIECES:,} pieces, at "
                f"{piece.start:g} s; make it change less often, or raise the power"
            )
        self._works.append(self._works[-1] + max(0.0, self._pieces[-1].work(piece.start)))
        self._pieces.append(piece)
        self._starts.append(piece.start)
        return True


@dataclass(frozen=True, slots=True)
class Power:
    """One worker's power: a curve times a scale, so that a group of workers can use one curve.

    Each gradient takes one unit of work, unless the worker has a `cost`.
    """

    curve: Curve
    scale: float = 1.0
    cost: Cost | None = None

    @staticmethod
    def fixed(rate: float) -> "Power":
        return Power(Curve([Piece(0.0, rate)], peak=rate))

    @property
    def peak(self) -> float:
        return self.curve.peak * self.scale

    @property
    def fastest(self) -> float:
        """An upper bound on the gradients that it finishes in a second."""
        if not (self.cost and self.peak):
            return self.peak
        return self.peak / self.cost.least if self.cost.least else math.inf

    def rate(self, time: float) -> float:
        return self.curve.rate(time) * self.scale

    def work(self, time: float) -> float:
        return self.curve.work(time) * self.scale

    def begin(self, start: float, key: CostKey = CostKey()) -> "Work":  # noqa: B008
        """Returns the work of a job that begins at `start`. `key` names the draws of its costs."""
        return Work(self, start, key)

    def pieces(self, start: float) -> Iterator[Piece]:
        return (piece.scaled(self.scale) for piece in self.curve.pieces(start))

    def then(self, time: float, other: "Power") -> "Power":
        """Returns a power that follows this one until `time`, and `other` from then on."""
        before = list(takewhile(lambda piece: piece.start < time, self.pieces(0.0)))
        curve = Curve(chain(before, other.pieces(time)), max(self.peak, other.peak))
        return Power(curve, cost=self.cost)


class Work:
    """Times the gradients that a worker computes one after another, from a start time."""

    __slots__ = ("_base", "_costs", "_noise", "_power", "_start")

    def __init__(self, power: Power, start: float, key: CostKey) -> None:
        self._power = power
        self._costs = power.cost.of_job(key) if power.cost else None
        self._start = start
        self._base = power.work(start)
        # A relative rounding error in `start` shifts the work by that error times this much.
        self._noise = power.rate(start) * start

    def count(self, time: float) -> int:
        """Returns how many gradients have finished by `time`."""
        return self._whole(self._power.work(time))

    def most(self) -> int | None:
        """Returns how many gradients will ever finish, or None if there is no known limit."""
        total = self._power.curve.total
        if total == math.inf:
            return self._costs.before_endless() if self._costs else None
        return self._whole(total * self._power.scale)

    def finish(self, gradients: float) -> float:
        """Returns when that many gradients have finished. Infinity means never."""
        scale = self._power.scale
        work = self._base + (self._costs.total(int(gradients)) if self._costs else gradients)
        if work == math.inf:
            return work
        return max(self._start, self._power.curve.reach(work / scale, self._slack(work) / scale))

    def _whole(self, work: float) -> int:
        """Returns the whole gradients that are finished when V has reached `work`."""
        done = work - self._base + self._slack(work)
        return self._costs.within(done) if self._costs else max(0, math.floor(done))

    def _slack(self, work: float) -> float:
        """Returns how far V may fall short of `work`, in gradients, and still count as a tie.

        The slack grows with the work, but never beyond a hundredth of a gradient.
        """
        return min(0.01, TIE * (work + self._noise))
