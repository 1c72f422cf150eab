"""The `run` that an algorithm is given. It checks each call's arguments, and passes the call on."""

import math
import operator
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from rennala_core.algorithms.timers import Timers
from rennala_core.arrays import Array
from rennala_core.coordinator.job_args import fixed
from rennala_core.packing import Packer, Unsendable
from rennala_core.seeds import Purpose, rng_for
from rennala_core.spec.experiment import Experiment

PLAIN = "numbers, strings, arrays, and plain lists, tuples, sets and dicts of them"


class ProblemFacts(NamedTuple):
    """What an algorithm is told of the problem."""

    shapes: list[tuple[int, ...]]
    rows: int | None
    has_cursors: bool  # a cancelled sample is drawn again; see learning/cursors.py


class Actions(Protocol):
    """The part of the `Engine` that carries out an algorithm's calls."""

    timers: Timers

    def send(self, workers: range | list[int], args: tuple[Any, ...], count: float) -> None: ...

    def end_round(self, vector: Array, scale: float, *, is_point: bool) -> None: ...


class RunView:
    """An `Algorithm.Run`. A wrong argument raises here, so the traceback shows the user's line."""

    x: Array
    k: int
    step_size: float

    def __init__(self, engine: Actions, experiment: Experiment, facts: ProblemFacts) -> None:
        self._engine = engine
        self.n = experiment.size
        self.now = 0.0
        self.batch_size = experiment.method.batch_size
        self.shapes = list(facts.shapes)
        self.rows = facts.rows
        self.rng = rng_for(experiment.seed, Purpose.ALGORITHM)

    def send(self, workers: int | Iterable[int], *args: Any, count: float = 1) -> None:
        if not (count == math.inf or (count >= 0 and count == int(count))):
            raise ValueError(f"count is {count!r}; it must be a whole number from 0, or math.inf")
        try:
            args = fixed(args)
        except Unsendable as error:
            raise TypeError(f"a {error} cannot be sent to a worker; send only {PLAIN}") from None
        self._engine.send(self._ranks(workers), args, float(count))

    def step(self, g: ArrayLike, scale: float = 1.0) -> None:
        self._engine.end_round(self._like_x(g, "step"), float(scale), is_point=False)

    def move_to(self, x: ArrayLike) -> None:
        self._engine.end_round(self._like_x(x, "move_to"), 1.0, is_point=True)

    def after(self, seconds: float | None, tag: Hashable) -> None:
        if seconds is not None and not seconds >= 0:
            raise ValueError(f"a timer cannot run out after {seconds!r} seconds")
        try:
            Packer().describe(tag)
        except Unsendable as error:
            raise TypeError(f"a {error} cannot be a tag; use a string, number or tuple") from None
        self._engine.timers.set(tag, None if seconds is None else self.now + float(seconds))

    def _ranks(self, workers: int | Iterable[int]) -> range | list[int]:
        if isinstance(workers, range) and workers == range(self.n):
            return workers
        several = workers if isinstance(workers, Iterable) else [workers]
        ranks = [*dict.fromkeys(map(operator.index, several))]
        for rank in ranks:
            if not 0 <= rank < self.n:
                raise ValueError(f"there is no worker {rank}; they count from 0 to {self.n - 1}")
        return ranks

    def _like_x(self, vector: ArrayLike, name: str) -> Array:
        array = np.asarray(vector, self.x.dtype)
        if array.shape != self.x.shape:
            raise ValueError(f"{name}() needs shape {self.x.shape}, and got {array.shape}")
        return array
