"""The random work that a gradient takes, which is its *cost*.

Each job draws its gradients' costs in order, from a generator that is keyed by the worker and the
round. So the predictor, the simulator and a real worker all get the same draws.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from rennala_core import limits
from rennala_core.errors import InputError, suggest, user_code
from rennala_core.plugins import load_object
from rennala_core.seeds import Purpose, rng_for

_LARGEST_BLOCK = 4096  # draws at a time. The blocks begin small, since most jobs are short


class CostKey(NamedTuple):
    """Names the draws of a job, whose first gradient has the number `first` in that round."""

    round: int = 1
    first: int = 0
    attempt: int = 0  # how many jobs an algorithm had given the worker in that round


class Distribution(NamedTuple):
    """A continuous distribution of `scipy.stats`, with its arguments."""

    name: str
    args: Mapping[str, Any]

    def least(self) -> float:
        """Returns the lower end of its values. Raises ValueError if it is not a distribution."""
        try:
            least = float(self._family().support(**self.args)[0])
        except TypeError as error:
            problem = str(error).partition("() ")[2] or error
            raise ValueError(f"args: do not fit {self.name}: {problem}") from None
        if math.isnan(least):
            raise ValueError(f"args: are out of range for {self.name}")
        return least

    def draw(self, rng: np.random.Generator, size: int) -> list[float]:
        drawn: list[float] = self._family().rvs(**self.args, size=size, random_state=rng).tolist()
        return drawn

    def _family(self) -> Any:
        from scipy import stats

        if not isinstance(family := getattr(stats, self.name, None), stats.rv_continuous):
            names = [n for n, each in vars(stats).items() if isinstance(each, stats.rv_continuous)]
            raise ValueError(
                f"{self.name!r} is no continuous distribution of scipy.stats; "
                + suggest(self.name, names)
            )
        return family


@dataclass(frozen=True)
class Cost:
    """One worker's cost, from a `distribution` or else from the user's `function`."""

    seed: int
    worker: int
    distribution: str | None = None
    function: str | None = None
    args: Mapping[str, Any] | None = None
    never: float = 0.0  # the chance that a gradient never ends

    @cached_property
    def least(self) -> float:
        """No gradient costs less than this."""
        return Distribution(self.distribution, self.args or {}).least() if self.distribution else 0

    @property
    def may_be_endless(self) -> bool:
        return bool(self.never or self.function)

    def of_job(self, key: CostKey) -> "JobCosts":
        return JobCosts(islice(self._draws(key), key.first, None))

    def _draws(self, key: CostKey) -> Iterator[float]:
        rng = rng_for(self.seed, Purpose.COST, self.worker, key.round, key.attempt)
        size = 1
        while True:
            costs = self._draw(rng, size)
            is_endless = rng.random(size) < self.never
            yield from np.where(is_endless, math.inf, costs).tolist()
            size = min(4 * size, _LARGEST_BLOCK)

    def _draw(self, rng: np.random.Generator, size: int) -> Sequence[float]:
        args = self.args or {}
        if self.distribution:
            return Distribution(self.distribution, args).draw(rng, size)
        with user_code(str(self.function)):
            costs = [float(self._function(self.worker, rng, **args)) for _ in range(size)]
        for cost in costs:
            if not cost > 0:
                raise InputError(
                    f"{self.function} gave worker {self.worker} a cost of {cost}; it must return "
                    "a number above 0, or math.inf for a gradient that never ends"
                )
        return costs

    @cached_property
    def _function(self) -> Callable[..., float]:
        function: Callable[..., float] = load_object(str(self.function))
        return function


class JobCosts:
    """The running total of one job's costs, which are drawn only as far as they are needed."""

    def __init__(self, draws: Iterator[float]) -> None:
        self._draws = draws
        self._totals = [0.0]

    def total(self, gradients: int) -> float:
        """Returns the work that the job's first gradients take together."""
        while len(self._totals) <= gradients:
            self._draw()
        return self._totals[gradients]

    def within(self, work: float) -> int:
        """Returns how many whole gradients that much work finishes."""
        while self._totals[-1] <= work:
            self._draw()
        return max(0, bisect_right(self._totals, work) - 1)

    def before_endless(self) -> int | None:
        """Returns the gradients before one that never ends, if such a one has been drawn."""
        return self._totals.index(math.inf) - 1 if self._totals[-1] == math.inf else None

    def _draw(self) -> None:
        if len(self._totals) > limits.COST_DRAWS:
            raise InputError(
                f"with a `cost`, a worker may have at most {limits.COST_DRAWS:,} gradients in one "
                "job; lower batch_size or the power"
            )
        self._totals.append(self._totals[-1] + next(self._draws))
