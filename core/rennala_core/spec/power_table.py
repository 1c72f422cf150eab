"""The base class of the tables that describe a power, and the table that lists points.

A power is a worker's speed over time, in gradients a second. `powers.py` and `trace_powers.py` have
the other kinds of table.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import chain, pairwise
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from rennala_core.power.piece import Piece
from rennala_core.power.schedule import Curve
from rennala_core.spec.base import Interval, Rate, Seconds, Table


class PowerTable(Table):
    """A table that describes a power over time. `scale` multiplies the whole curve."""

    is_plain_data: ClassVar[bool] = True  # the table names no file and no code

    scale: Rate = 1.0

    def curves(self, seed: int, workers: range) -> tuple[list[Curve], float]:
        """Returns a curve for each worker of a group, and the factor to multiply them by."""
        return [self._curve()] * len(workers), self.scale

    def as_plain_data(self, seed: int, worker: int) -> "PowerTable":
        """Returns that worker's power as a table that names no file and no code.

        A server may send only such a table, because it never names anything for a worker to load.
        """
        return self

    def _curve(self) -> Curve:
        """Returns the one curve that all the workers of a group follow."""
        raise NotImplementedError


class Points(PowerTable):
    """A power that has `values` at `times`, joined by steps or by straight lines.

    The last value holds for ever, unless a `period` repeats the whole. A power that comes from a
    file or from code is converted to this kind before it is sent.
    """

    kind: Literal["steps", "linear"] = "steps"
    times: Annotated[list[Seconds], Field(min_length=1)] = [0.0]
    values: list[Rate] = [100.0]
    period: Interval | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.times) != len(self.values):
            raise ValueError(
                f"{len(self.times)} times but {len(self.values)} values; give a value for each time"
            )
        if self.times[0] != 0:
            raise ValueError(f"times must start at 0, not {self.times[0]:g}")
        for earlier, later in pairwise(self.times):
            if later <= earlier:
                raise ValueError(f"times must increase, but {later:g} follows {earlier:g}")
        if self.period is not None and self.period < self.times[-1]:
            raise ValueError(f"period must be at least the last of the times, {self.times[-1]:g}")
        return self

    def _curve(self) -> Curve:
        return self._cached_curve

    @cached_property
    def _cached_curve(self) -> Curve:
        """The curve, built once. All its pieces are made now, so several threads may use it."""
        points = zip(self.times, self.values, strict=True)
        pieces = joined(points) if self.kind == "linear" else (Piece(*point) for point in points)
        # A point at the very end of the period only gives the last line its slope.
        within = [piece for piece in pieces if piece.start != self.period]
        return Curve(within, peak=max(self.values), period=self.period).read_all()


def joined(points: Iterable[tuple[float, float]]) -> Iterator[Piece]:
    """Yields straight lines between (time, rate) points, and then the last rate for ever."""
    for point, following in pairwise(chain(points, [None])):
        assert point is not None
        time, rate = point
        slope = 0.0
        if following:
            next_time, next_rate = following
            slope = (next_rate - rate) / (next_time - time)
        yield Piece(time, rate, slope)
