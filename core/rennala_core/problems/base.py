"""Defines `Problem`, the interface through which the rest of the code sees a model and its data.

A problem may bring optimizers with it: a `ProblemOptimizer` for the server's step, and a
`LocalOptimizer` for a worker's local steps.
"""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Container, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from safetensors.numpy import load_file, save_file

from rennala_core.arrays import Array, Tensors
from rennala_core.errors import InputError
from rennala_core.problems.conventions import Conventions
from rennala_core.problems.gradient import Batch, DeviceTotal, Gradient, LossStats

if TYPE_CHECKING:
    from rennala_core.spec.update import LocalTable, UpdateTable


# A fused optimizer step. Its arguments are the point, the gradient, the step size, the optimizer's
# state and the number of earlier steps. It changes the point and the state's arrays in place.
Fused: TypeAlias = Callable[[Array, Array, float, Tensors, int], None]


class TheoryConstant(NamedTuple):
    """A constant of the convergence theory, such as the smoothness or the variance.

    The value is exact or an upper bound, unless it is `estimated`. An estimate may be too low.
    """

    value: float
    estimated: bool = False


class Interrupted(BaseException):
    """Raised inside a gradient's computation to abandon it, when its job has been cancelled.

    It is not an `Exception`, so that an `except Exception` in the user's model cannot swallow it.
    """


EVALUATION_FAILED = "warning: an evaluation failed: "  # begins every note about such a failure


class Remark(NamedTuple):
    """A message from a problem to the user, which is added to the run's notes.

    A `fatal` remark stops the run instead, with `text` as the reason. An `echo` is a digest of
    something that no two workers may share, such as a stream's first batches. A remark with an echo
    is ignored until two different workers have sent the same echo.
    """

    text: str
    echo: str = ""
    fatal: bool = False


class ProblemOptimizer(ABC):
    """The optimizer that the user's factory returned, as the server steps it.

    An `Update` is handed its state at each step. This optimizer keeps its state itself.
    """

    is_proportional = False  # doubling the gradient doubles the step, as in SGD but not in Adam
    never_forgets = False  # the state sums every gradient so far, as AdaGrad's does
    may_wait = False  # the next step may block until an evaluation has ended

    @abstractmethod
    def step(self, x: Array, g: Array, untouched: frozenset[int], round: int) -> None:
        """Takes one step on `x` in place, with the gradient `g`. Both hold only trained entries.

        `untouched` numbers whole tensors, in the order of `Problem.tensor_sizes`. Those tensors got
        no gradient, and are skipped. Any random numbers that the step draws are seeded from
        `round`.
        """

    @abstractmethod
    def reach(self, rounds: int) -> float | None:
        """Advances the schedule until `rounds` rounds have passed, and returns the step size."""

    @abstractmethod
    def drop_tensors(self) -> None:
        """Frees the optimizer's tensors. Afterwards it reports step sizes, and takes no step."""

    @abstractmethod
    def state(self) -> Tensors:
        """Returns a copy of the optimizer's state, for a checkpoint."""

    @abstractmethod
    def restore(self, state: Tensors, rounds: int) -> None:
        """Loads a state that was saved after `rounds` rounds."""


class LocalOptimizer(ABC):
    """A worker's own copy of the model, with the optimizer that takes local steps on that copy.

    The caller calls `compute` for each gradient, and then `add` or `discard`. `step` uses the
    gradients that have been added since the last step.
    """

    @abstractmethod
    def set_point(self, point: Array) -> None:
        """Sets the copy of the model to `point`, and keeps the optimizer's state."""

    @abstractmethod
    def compute(self, rng: np.random.Generator, batch: Batch | None) -> LossStats:
        """Computes one gradient at the copy. Any change to its buffers counts only after `add`."""

    @abstractmethod
    def is_finite(self) -> bool:
        """Returns whether the gradient from the last `compute` is finite."""

    def discard(self) -> None:  # noqa: B027
        """Undoes the last `compute`'s changes to the copy, such as to its running statistics."""

    @abstractmethod
    def add(self) -> None:
        """Adds the gradient from the last `compute` to the next step's batch."""

    @abstractmethod
    def step(self, rounds: int, fraction: float = 1.0) -> None:
        """Takes one step, with `fraction` times the mean of the added gradients.

        The step size is the schedule's after `rounds` rounds. `fraction` is below 1 when the run's
        rows end before the batch is full: 3 gradients of a batch of 4 give 0.75, so that each
        weighs no more than in a full batch.
        """

    @abstractmethod
    def position(self) -> Array:
        """Returns the copy as a flat point, as the last step left it.

        It is safe to call while another thread is in `compute`.
        """

    def with_position(self, use: Callable[[Array], None]) -> Callable[[], None] | None:
        """Calls `use` with the current position, either now or later.

        If the position is on the host, this calls `use` at once and returns None. If it is on a
        device, this returns a function that fetches the position and then calls `use`. The caller
        can run that slow copy in another thread.
        """
        use(self.position())
        return None


class Problem(ABC):
    """An objective to minimise. It gives a starting point, stochastic gradients and metrics.

    A point is the model as one flat vector. The server and each worker have a `Problem` of their
    own: workers take gradients, and the server evaluates and saves. A subclass must define
    `initial_point` and `gradient`. The other defaults suit a problem that is only a vector.
    """

    # A point holds the trained entries, then any running statistics, then any counters. BatchNorm
    # has both: its running mean and variance, and its count of batches. In the last two parts, a
    # gradient holds the change that computing it made to those entries.
    statistics = 0  # the number of entries that are running statistics
    counters = 0  # the number of entries that are counters
    tensor_sizes: Sequence[int] = ()  # entries in each trained tensor, if the model has tensors

    # The number of rows of data in each shard that this process holds. The server holds every
    # shard, and a worker only one. It is empty if the data has no rows to count.
    row_counts: Sequence[int] = ()
    conventions = Conventions()

    device = "cpu"  # the type of device that computes the gradients
    threads = 0  # the CPU threads that compute a gradient, or 0 if unknown
    has_optimizer = False  # `optimizer` may be called
    # Whether the user's code may still read a point after its job has ended. If so, the caller must
    # pass a copy of any point that is in shared memory, which the server will overwrite.
    may_keep_points = False
    repeatable = True  # the point, `rng` and the batch decide a gradient. False for a stream

    @property
    def untrained(self) -> int:
        """The number of entries at the end of a point that the optimizer does not train."""
        return self.statistics + self.counters

    def shapes(self, x: Array) -> list[tuple[int, ...]]:
        """Returns the shape of each trained tensor in the point `x`."""
        return [x.shape]

    @cached_property
    def remarks(self) -> deque[Remark]:
        """A queue of messages for the user. The problem's owner empties it, from any thread."""
        return deque()

    @abstractmethod
    def initial_point(self) -> Array:
        """Returns x⁰, the point at which a new run starts."""

    @abstractmethod
    def gradient(self, x: Array, rng: np.random.Generator) -> Array:
        """Returns a stochastic gradient at `x`, drawn with `rng`.

        The result is a new array with the shape and type of `x`. The caller may overwrite it.
        """

    def sample(self, x: Array, rng: np.random.Generator, batch: Batch | None = None) -> Gradient:
        """Returns a stochastic gradient at `x`, with its loss if the problem has one.

        `batch` names the rows to use in place of random ones. Only a problem with rows gets one.
        """
        return Gradient(self.gradient(x, rng))

    def fingerprint(self, x: Array) -> Array | None:
        """Returns a sketch of what this problem computes at `x`, to compare workers by.

        A sketch is a few numbers, each with its tolerance. Workers with the same code and data get
        sketches that pass `digests.are_alike`. The result is None if the problem cannot be
        compared. Errors from the user's code are passed on.
        """
        return None

    def using_threads(self, threads: int) -> AbstractContextManager[None]:
        """Makes the whole process compute with this many threads, within a `with` block.

        The number of threads affects rounding, so a replay uses the number that the worker had.
        """
        return nullcontext()

    def device_total(self) -> DeviceTotal | None:
        """Returns an empty sum that stays on the device, or None if gradients are on the host."""
        return None

    def seek(self, position: bytes, goes_on: bool) -> None:  # noqa: B027
        """Moves the worker's stream of batches to `position`, at the start of a job.

        A stream is data that can only be read in order, such as an `IterableDataset`. Each job goes
        back to just after the last batch that counted, so that no cancelled batch is lost.
        `position` is what that batch's gradient reported, or is empty for the stream's start.

        The server sets `goes_on` if going back would repeat a batch that has failed, or the batches
        of late steps that may still count. The stream then stays where it is, unless this is the
        process's first job, when the stream has no position of its own yet.
        """

    def optimizer(self, rounds: int) -> ProblemOptimizer:
        """Returns the factory's optimizer, for a run of `rounds` rounds.

        It is called at most once, and only if `has_optimizer`.
        """
        raise NotImplementedError

    def fused(self, table: "UpdateTable") -> Fused | None:
        """Returns a faster kernel for the table's update rule, or None if there is none.

        The kernel may round differently from the built-in rule.
        """
        return None

    def local_optimizer(self, table: "LocalTable", rounds: int) -> LocalOptimizer | None:
        """Returns a fresh optimizer for local steps, or None to use the generic one for vectors."""
        return None

    def evaluate(self, x: Array) -> dict[str, float]:
        """Returns the metrics of the model at `x`, by name."""
        return {}

    def export(self, x: Array) -> Tensors:
        """Returns the tensors that model.safetensors holds for the point `x`."""
        return {"x": x}

    def digests(self) -> list[int]:
        """Returns a digest of each frozen tensor, which is a tensor that is not in the point."""
        return []

    def frozen_for_worker(self, held: Container[int] = ()) -> Tensors:
        """Returns the tensors that the server sends once to each worker, for `adopt`.

        `held` has the worker's `digests`. Frozen tensors that the worker already has are left out.
        """
        return {}

    def adopt(self, tensors: Tensors) -> None:  # noqa: B027
        """Takes over frozen tensors, which `frozen_for_worker` or `start_from` made."""

    def provenance(self) -> dict[str, str]:
        """Returns what a run stores about its problem, so that a resume notices a change.

        The keys are listed in digests.py.
        """
        return {}

    def start_from(self, path: Path) -> tuple[Array, Tensors]:
        """Reads a saved model. Returns its point, and the frozen tensors to pass to `adopt`."""
        like = self.initial_point()
        x = self.load(path).get("x")
        if x is None or x.shape != like.shape:
            found = "no x" if x is None else f"an x of shape {x.shape}"
            raise InputError(f"has {found}, and this problem needs one of shape {like.shape}")
        return x.astype(like.dtype), {}

    def save(self, x: Array, path: Path, metadata: dict[str, str]) -> None:
        """Writes the model at `x` to a safetensors file."""
        save_file(self.export(x), path, metadata or None)

    def save_moving(self, x: Array, path: Path, metadata: dict[str, str]) -> None:
        """Does as `save`, but leaves out the frozen tensors."""
        self.save(x, path, metadata)

    def export_folder(self, model: Path, folder: Path) -> None:  # noqa: B027
        """Has the user's code write the saved `model` to `folder` in its own format, if any."""

    def load(self, path: Path) -> Tensors:
        """Reads a file that `save` wrote, and returns the tensors as `export` gives them."""
        return load_file(path)

    def constant(self, name: str) -> TheoryConstant | None:
        """Returns a constant that `[theory]` needs, or None if the problem cannot work it out."""
        return None

    def own_process(self) -> None:  # noqa: B027
        """Tells the problem that nothing else in this process uses the global random generators.

        The problem can then skip restoring those generators after each gradient.
        """

    def interrupt_when(self, cancelled: Callable[[], bool]) -> None:  # noqa: B027
        """Gives the problem a function that says whether the current job has been cancelled.

        A problem that can stop in mid-gradient polls that function, and raises `Interrupted`.
        """
