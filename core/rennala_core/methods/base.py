"""The base classes of methods that only weigh gradients. `algorithm.py` has the general one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

from rennala_core.methods.algorithm import Algorithm
from rennala_core.methods.counts import Counts
from rennala_core.methods.traits import Traits


class Method(ABC):
    """A method that works in rounds: all workers compute at one point until a stop rule holds.

    The server then steps on a weighted sum of the round's gradients. `counts` maps each worker to
    the number of gradients that it has given the round. A method must keep no state between calls,
    because it is also asked about counts that never occur.
    """

    sharded = False
    """Whether a built-in problem is split into shards when the experiment gives no `split`."""

    quota: int | None = None
    """The most gradients that a round can use from one worker, or None if there is no limit."""

    pooled = False
    """Whether every gradient weighs the same, so that the server may keep one sum for all."""

    def __init__(self, workers: int, batch_size: int) -> None:
        self.workers = workers
        self.batch_size = batch_size

    @abstractmethod
    def ready(self, counts: Counts) -> bool:
        """Whether the round may end. Once this stop rule holds, it must hold for larger counts."""

    def weights(self, counts: Counts) -> dict[int, float]:
        """Returns the weight of one gradient of each worker. The default takes the mean of all."""
        return dict.fromkeys(counts, 1 / counts.total)

    def progress(self, counts: Counts) -> float | None:
        """Returns roughly what fraction of the round is done. This only speeds up the predictor."""
        return None

    @property
    def unbiased_on_shards(self) -> bool:
        """Whether the round's gradient is unbiased when the workers hold different data."""
        return self.sharded

    def built_in_traits(self) -> Traits:
        """Returns what a built-in method supports. A user's method is never asked."""
        return Traits()

    def merged_rules(self, rounds: int, total: int) -> "list[Method]":
        """Returns stop rules that hold for the summed counts of any `rounds` finished rounds.

        `total` is the sum of those rounds' batch sizes. The rules give a lower bound on the time
        under overlap, so only a method that uses every delivery needs to define them.
        """
        raise NotImplementedError


class AsyncMethod(ABC):
    """A method that steps on single gradients, taken at points that may be out of date."""

    # These two mean the same as in `Method`.
    sharded = False
    unbiased_on_shards = False

    max_delay: int | None = None
    """A worker is restarted at the current point once its own point is this many steps old."""

    uses_distance = False
    """Whether `step_factor` calls `distance`. Such a method's times cannot be predicted."""

    def __init__(self, workers: int, batch_size: int) -> None:
        self.workers = workers
        self.batch_size = batch_size

    @abstractmethod
    def step_factor(self, delay: int, distance: Callable[[], float]) -> float | None:
        """Returns the factor on the step size for this gradient, or None to drop the gradient.

        `delay` is the number of steps since the worker got its point. `distance()` is how far that
        point lies from the current point.
        """

    def built_in_traits(self) -> Traits:
        """Returns what a built-in method supports. A user's method is never asked."""
        return Traits()


AnyMethod: TypeAlias = Method | AsyncMethod | Algorithm
