"""The kinds of power that an experiment can give a worker, and the curve that each stands for."""

import math
from collections.abc import Callable, Iterator
from itertools import count, groupby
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
    Table,
    by_kind,
)
from rennala_core.spec.power_table import Points, PowerTable, joined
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

    def as_plain_data(self, worker: int) -> PowerTable:
        pieces = [next(same) for _, same in groupby(self._pieces(0, worker), _line)]
        times, values = [piece.start for piece in pieces], [piece.level for piece in pieces]
        return Points(kind="linear", times=times, values=values, scale=self.scale)

    def _sample(self, function: Callable[..., Any], time: float, worker: int) -> float:
        with user_code(self.function):
            rate = float(function(time, worker, **self.args))
        if not 0 <= rate <= limits.POWER:
            raise InputError(
                f"{self.function} gave worker {worker} a power of {rate} at {time:g} s; "
                f"it must return a number from 0 to {limits.POWER:g}"
            )
        return rate


def _line(piece: Piece) -> tuple[float, float]:
    return piece.level, piece.slope


read_power_table = by_kind(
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
        return read_power_table(power, info)
    return Constant(value=_NUMBER.validate_python(power, strict=True))


_NUMBER: TypeAdapter[float] = TypeAdapter(Annotated[Rate, Field(allow_inf_nan=False)])
PowerSpec = Annotated[SerializeAsAny[PowerTable], BeforeValidator(_read_power)]
