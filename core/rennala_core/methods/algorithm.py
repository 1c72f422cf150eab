"""`rennala.Algorithm`: a method that decides who computes at which point, and when to stop them.

This is Protocol 2 of Tyurin (ICLR 2025).
"""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from rennala_core.arrays import Array


class Algorithm:
    """Subclass this, and name the class as `method.name = "mine.py:Name"`.

    The server calls `start`, `result` and `timer`, one at a time. Workers call `work`. Keep all
    state in the instance's attributes, which are checkpointed: numbers, strings, arrays, and lists,
    tuples, sets and dicts of them. A job belongs to a rank. If its worker dies, the next process
    there is given the same job, so an algorithm needs no code for faults.
    """

    class Run(Protocol):
        """What an algorithm sees of its run."""

        x: Array
        """The trained parameters, as a flat, read-only array."""
        k: int
        """The rounds that have ended."""
        n: int
        """The number of workers."""
        now: float
        """The run's clock, in seconds."""
        batch_size: int
        step_size: float
        """The step size of the next step, after any schedule."""
        shapes: list[tuple[int, ...]]
        """The shape of each tensor in `x`."""
        rows: int | None
        """How many rows the problem has, if it has rows."""
        rng: np.random.Generator

        def send(self, workers: int | Iterable[int], *args: Any, count: float = 1) -> None:
            """Gives each worker a job of `count` results, in place of the job that it had.

            A result is `work(grad, *args)`. A count of 0 only cancels, and `math.inf` goes on
            until the next job.
            """

        def step(self, g: ArrayLike, scale: float = 1.0) -> None:
            """Ends a round. The update rule steps on `g`, with its step size times `scale`."""

        def move_to(self, x: ArrayLike) -> None:
            """Ends a round at exactly this point."""

        def after(self, seconds: float | None, tag: Hashable) -> None:
            """Sets the timer with that tag, or moves it. None clears it."""

    class Result(NamedTuple):
        """What one call of `work` has returned."""

        worker: int
        value: Any
        k: int  # the rounds that had ended when its job was sent
        seconds: float  # that the worker spent on it

    class Grad(Protocol):
        """The stochastic gradients of one worker, for one result."""

        worker: int

        @property
        def rng(self) -> np.random.Generator:
            """A generator that is seeded for this result."""

        def __call__(self, x: ArrayLike, sample: int = 0, rows: ArrayLike | None = None) -> Array:
            """Returns a gradient at `x`, which costs one gradient of the worker's power.

            Calls with the same `sample` use the same rows and noise. `rows` names the rows instead.
            """

    sharded = False
    """Whether it is meant for workers with different data, so that a built-in problem is split."""

    def __init__(self, **args: Any) -> None:
        """Sets each of `method.args` as an attribute."""
        vars(self).update(args)

    def start(self, run: Run) -> None:
        """Is called once. By default it sends `run.x` to every worker."""
        run.send(range(run.n), run.x)

    def result(self, run: Run, result: Result) -> None:
        """Is called with each result as it comes."""
        raise NotImplementedError("an algorithm must define result(self, run, result)")

    def timer(self, run: Run, tag: Any) -> None:
        """Is called when a timer has run out. Results of the same instant come first."""
        raise NotImplementedError(
            "an algorithm that sets a timer must define timer(self, run, tag)"
        )

    @staticmethod
    def work(grad: Grad, /, *args: Any, **keys: Any) -> Any:
        """Runs on a worker, and returns one result: an array, a number, or a tuple of them."""
        return grad(args[0])

    @property
    def unbiased_on_shards(self) -> bool:
        return self.sharded


DEFAULT_WORK = "default"  # tells workers that the algorithm has no `work` of its own
# Each is a module of `rennala.algorithms`, which is written as a user would write it.
BUILT_IN = {
    name.lower(): f"rennala.algorithms.{name.lower()}:{name}"
    for name in (
        *("Ringleader", "MindFlayer", "ATA", "Shadowheart", "Freya", "MVR", "Rescaled"),
        *("FedBuff", "FedAsync", "Scaffold"),
    )
}
