"""What every kind of power has, and the kind that any other can be written as."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import chain, pairwise
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from rennala_core.power.piece import Piece
from rennala_core.power.schedule import Curve
from rennala_core.spec.base import Interval, Rate, Seconds, Table


class PowerTable(Table):
    is_plain_data: ClassVar[bool] = True  # it names no file and no code

    scale: Rate = 1.0

    def curves(self, seed: int, workers: range) -> tuple[list[Curve], float]:
        """A curve for each worker of a group, and what to multiply them by."""
        return [self._curve()] * len(workers), self.scale

    def as_plain_data(self, worker: int) -> "PowerTable":
        """The same power for that worker alone, as a table that names no file and no code."""
        return self

    def _curve(self) -> Curve:
        raise NotImplementedError


class Points(PowerTable):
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
        return self._shared_curve

    @cached_property
    def _shared_curve(self) -> Curve:
        """It is read to its end, so threads may share it."""
        points = zip(self.times, self.values, strict=True)
        pieces = joined(points) if self.kind == "linear" else (Piece(*point) for point in points)
        within = [piece for piece in pieces if piece.start != self.period]
        return Curve(within, max(self.values), self.period).read_all()


def joined(points: Iterable[tuple[float, float]]) -> Iterator[Piece]:
    """Straight lines between (time, rate) points, and then the last rate for ever."""
    for point, following in pairwise(chain(points, [None])):
        assert point is not None
        slope = (following[1] - point[1]) / (following[0] - point[0]) if following else 0.0
        yield Piece(*point, slope)
