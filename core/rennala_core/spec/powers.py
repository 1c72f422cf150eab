"""The kinds of power that an experiment can give a worker, and the curve that each stands for.

A power is a worker's speed over time, in gradients a second. In the file it is a number, or a table
whose `kind` chooses one of these classes.
"""

import inspect
import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count, groupby
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, SerializeAsAny, TypeAdapter, model_validator

from rennala_core import limits
from rennala_core.errors import InputError, user_code
from rennala_core.plugins import load_object
from rennala_core.power.cost import Cost, Distribution
from rennala_core.power.piece import Piece
from rennala_core.power.schedule import Curve, Power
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
    """The base class of the kinds that give each worker of a group a different curve."""

    def curves(self, seed: int, workers: range) -> tuple[list[Curve], float]:
        return [Curve(self._pieces(seed, worker), self._peak) for worker in workers], self.scale

    @property
    def _peak(self) -> float:
        """An upper bound on the power, or infinity if none is known."""
        return math.inf

    def _pieces(self, seed: int, worker: int) -> Iterator[Piece]:
        """Yields one worker's pieces in time order, perhaps without end."""
        raise NotImplementedError


class Constant(PowerTable):
    """A power that never changes."""

    kind: Literal["constant"] = "constant"
    value: Rate = 100.0

    def _curve(self) -> Curve:
        return Curve([Piece(start=0.0, level=self.value)], peak=self.value)


class Sine(PowerTable):
    """A power of mean + amplitude·sin(2πt / period + phase)."""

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
        wave = Piece(
            start=0.0,
            level=self.mean,
            amplitude=self.amplitude,
            frequency=math.tau / self.period,
            phase=self.phase,
        )
        return Curve([wave], peak=self.mean + self.amplitude)


class Outages(OwnCurveTable):
    """A power that switches between `value` and 0, after exponentially distributed times."""

    kind: Literal["outages"] = "outages"
    value: Rate = 100.0
    mean_up: Interval = 5.0  # seconds
    mean_down: Interval = 1.0  # seconds

    @property
    def _peak(self) -> float:
        return self.value

    def _pieces(self, seed: int, worker: int) -> Iterator[Piece]:
        yield Piece(0.0, self.value)
        rng = rng_for(seed, Purpose.POWER, worker)
        time = 0.0
        while self.value:
            time += rng.exponential(self.mean_up)
            yield Piece(time, 0.0)
            time += rng.exponential(self.mean_down)
            yield Piece(time, self.value)


class Walk(OwnCurveTable):
    """A power that takes a random walk, and is pulled back towards `mean`.

    After every `interval`, v ← max(0, v + (mean − v)/10 + volatility·ξ), with ξ standard normal.
    """

    kind: Literal["walk"] = "walk"
    mean: Rate = 100.0
    volatility: Rate = 10.0
    interval: Interval = 1.0

    def _pieces(self, seed: int, worker: int) -> Iterator[Piece]:
        yield Piece(0.0, self.mean)
        if not self.volatility:
            return
        rng = rng_for(seed, Purpose.POWER, worker)
        rate = self.mean
        for tick in count(1):
            rate = max(0.0, rate + (self.mean - rate) / 10 + self.volatility * rng.normal())
            yield Piece(tick * self.interval, rate)


class Drawn(PowerTable):
    """A constant power, which is drawn once for each worker from a distribution of scipy.stats."""

    kind: Literal["drawn"] = "drawn"
    distribution: str
    args: Arguments = {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_distribution(self.distribution, self.args)
        return self

    def curves(self, seed: int, workers: range) -> tuple[list[Curve], float]:
        distribution = Distribution(self.distribution, self.args)
        drawn = (distribution.draw(rng_for(seed, Purpose.POWER, w), 1)[0] for w in workers)
        return [Power.fixed(min(value, limits.POWER)).curve for value in drawn], self.scale


class CostTable(Table):
    """The work that one gradient takes, which is drawn afresh each time that a gradient begins."""

    distribution: str | None = None
    function: Code | None = None
    args: Arguments = {}
    never: Annotated[float, Field(ge=0, le=1)] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.distribution is None) == (self.function is None):
            raise ValueError("give either a distribution or a function")
        if self.distribution:
            _check_distribution(self.distribution, self.args)
        return self

    def of_worker(self, seed: int, worker: int) -> Cost:
        return Cost(seed, worker, self.distribution, self.function, self.args, self.never)


def _check_distribution(name: str, args: dict[str, Any]) -> None:
    if Distribution(name, args).least() < 0:
        raise ValueError(f"{name} can be negative with these args; raise `loc`, or choose another")


class Function(OwnCurveTable):
    """A power that the user's `function(time, worker, **args)` gives.

    The function is sampled every `interval` seconds, and the samples are joined by straight lines.
    A function that has a parameter named `seed` is given the run's.
    """

    is_plain_data: ClassVar[bool] = False

    kind: Literal["python"] = "python"
    function: Code
    args: Arguments = {}
    interval: Interval = 0.1
    until: Duration = 86_400.0  # seconds, after which the last value holds

    def _pieces(self, seed: int, worker: int) -> Iterator[Piece]:
        function = load_object(self.function)
        with user_code(self.function):
            if "seed" in inspect.signature(function).parameters:
                function = partial(function, seed=seed)
        times = (tick * self.interval for tick in range(int(self.until / self.interval) + 1))
        return joined((time, self._sample(function, time, worker)) for time in times)

    def as_plain_data(self, seed: int, worker: int) -> PowerTable:
        # Keep only the first of consecutive pieces that are alike, as on a level stretch.
        pieces = [next(same) for _, same in groupby(self._pieces(seed, worker), _line)]
        times = [piece.start for piece in pieces]
        values = [piece.level for piece in pieces]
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
        "drawn": Drawn,
        "trace": Trace,
        "pool": Pool,
        "python": Function,
    },
    default="constant",
)


def _read_power(power: Any, info: Any) -> Any:
    """Reads a power table, or a bare number as a constant power."""
    if isinstance(power, dict | Table):
        return read_power_table(power, info)
    return Constant(value=_NUMBER.validate_python(power, strict=True))


_NUMBER: TypeAdapter[float] = TypeAdapter(Annotated[Rate, Field(allow_inf_nan=False)])
PowerSpec = Annotated[SerializeAsAny[PowerTable], BeforeValidator(_read_power)]
