"""The kinds of power that an experiment can give a worker, and the curve that each stands for."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, count, pairwise
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, SerializeAsAny, TypeAdapter, model_validator

from rennala_core import limits
from rennala_core.errors import InputError, user_code
from rennala_core.plugins import load_object
from rennala_core.power.piece import Piece
from rennala_core.power.schedule import Curve
from rennala_core.seeds import Purpose, rng_for
from rennala_core.spec.base import (
    Arguments,
    Code,
    Duration,
    Interval,
    Rate,
    Seconds,
    Table,
    by_kind,
)
from rennala_core.spec.power_table import PowerTable
from rennala_core.spec.trace_powers import Pool, Trace


class OwnCurveTable(PowerTable):
    """A kind that gives each worker a different curve."""

    def curves(self, seed: int, workers: range) -> tuple[list[Curve], float]:
        return [Curve(self._pieces(seed, worker), self._peak) for worker in workers], self.scale

    @property
    def _peak(self) -> float:
        return math.inf

    def _pieces(self, seed: int, worker: int) -> Iterator[Piece]:
        raise NotImplementedError


class Constant(PowerTable):
    kind: Literal["constant"] = "constant"
    value: Rate = 100.0

    def _curve(self) -> Curve:
        return Curve([Piece(0.0, self.value)], self.value)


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
        points = zip(self.times, self.values, strict=True)
        pieces = joined(points) if self.kind == "linear" else (Piece(*point) for point in points)
        within = [piece for piece in pieces if piece.start != self.period]
        return Curve(within, max(self.values), self.period).read_all()


class Sine(PowerTable):
    kind: Literal["sine"] = "sine"
    mean: Rate = 100.0
    amplitude: Rate = 0.0
    period: Interval = 1.0
    phase: Annotated[float, Field(ge=-1e6, le=1e6)] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.amplitude > self.mean:
            raise ValueError(f"amplitude must be at most the mean, {self.mean:g}")
        return self

    def _curve(self) -> Curve:
        wave = Piece(0.0, self.mean, 0.0, self.amplitude, math.tau / self.period, self.phase)
        return Curve([wave], self.mean + self.amplitude)


class Outages(OwnCurveTable):
    kind: Literal["outages"] = "outages"
    value: Rate = 100.0
    mean_up: Interval = 5.0
    mean_down: Interval = 1.0

    @property
    def _peak(self) -> float:
        return self.value

    def _pieces(self, seed: int, worker: int) -> Iterator[Piece]:
        yield Piece(0.0, self.value)
        rng, time = rng_for(seed, Purpose.POWER, worker), 0.0
        while self.value:
            yield Piece(time := time + rng.exponential(self.mean_up), 0.0)
            yield Piece(time := time + rng.exponential(self.mean_down), self.value)


class Walk(OwnCurveTable):
    """Every interval, v ← max(0, v + (mean − v)/10 + volatility·ξ), with ξ standard normal."""

    kind: Literal["walk"] = "walk"
    mean: Rate = 100.0
    volatility: Rate = 10.0
    interval: Interval = 1.0

    def _pieces(self, seed: int, worker: int) -> Iterator[Piece]:
        yield Piece(0.0, self.mean)
        rng, rate = rng_for(seed, Purpose.POWER, worker), self.mean
        for tick in count(1) if self.volatility else ():
            rate = max(0.0, rate + (self.mean - rate) / 10 + self.volatility * rng.normal())
            yield Piece(tick * self.interval, rate)


class Function(OwnCurveTable):
    """The user's `function(time, worker, **args)`, sampled, and joined by straight lines."""

    is_plain_data: ClassVar[bool] = False

    kind: Literal["python"] = "python"
    function: Code
    args: Arguments = {}
    interval: Interval = 0.1
    until: Duration = 86_400.0  # after which the last value holds

    def _pieces(self, seed: int, worker: int) -> Iterator[Piece]:
        function = load_object(self.function)
        times = (tick * self.interval for tick in range(int(self.until / self.interval) + 1))
        return joined((time, self._sample(function, time, worker)) for time in times)

    def _sample(self, function: Callable[..., Any], time: float, worker: int) -> float:
        with user_code(self.function):
            rate = float(function(time, worker, **self.args))
        if not 0 <= rate <= limits.POWER:
            raise InputError(
                f"{self.function} gave worker {worker} a power of {rate} at {time:g} s; "
                f"it must return a number from 0 to {limits.POWER:g}"
            )
        return rate


def joined(points: Iterable[tuple[float, float]]) -> Iterator[Piece]:
    """Straight lines between (time, rate) points, and then the last rate for ever."""
    for point, following in pairwise(chain(points, [None])):
        assert point is not None
        slope = (following[1] - point[1]) / (following[0] - point[0]) if following else 0.0
        yield Piece(*point, slope)


_read_table = by_kind(
    {
        "constant": Constant,
        "steps": Points,
        "linear": Points,
        "sine": Sine,
        "outages": Outages,
        "walk": Walk,
        "trace": Trace,
        "pool": Pool,
        "python": Function,
    },
    default="constant",
)


def _read_power(power: Any, info: Any) -> Any:
    if isinstance(power, dict | Table):
        return _read_table(power, info)
    return Constant(value=_NUMBER.validate_python(power, strict=True))


_NUMBER: TypeAdapter[float] = TypeAdapter(Annotated[Rate, Field(allow_inf_nan=False)])
PowerSpec = Annotated[SerializeAsAny[PowerTable], BeforeValidator(_read_power)]
