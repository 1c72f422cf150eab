"""What a worker accumulates between deliveries. Real workers and the replay both use this code.

A gradient is first *computed*, and later *kept*. In between, a throttled worker waits for the
gradient's deadline, and a cancel may come first. A gradient that is never kept leaves no trace.
`take` then makes a delivery of what has been kept.

One thread may call `compute` and `prepare` while another calls `take`. But `keep` and `move` must
not run at the same time as `take` or `send`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from rennala_core.arrays import Allocate, Array, frozen
from rennala_core.codecs.base import Codec
from rennala_core.coordinator.commands import Job
from rennala_core.learning.assignments import Assignment
from rennala_core.learning.sampler import Sampler, Turn
from rennala_core.problems.gradient import DeviceTotal, Gradient, LossStats

Key: TypeAlias = tuple[int, int, int]  # of a delivery: its worker, round and first gradient


class Delivery(NamedTuple):
    """The contents of one upload: a row for each gradient, or a single row that is their sum."""

    rows: Array
    row_stats: list[LossStats]  # one for each row
    fetch: Callable[[], object] | None = None  # fills the rows from a device. Call it with no lock


class Accumulator(ABC):
    """Computes one job's gradients, and holds them until they are delivered."""

    one_at_a_time = False  # each gradient must be kept before the next is computed

    extra = 0  # gradients beyond one that the last `compute` took

    @property
    def unstepped(self) -> int:
        """How many kept gradients still await their local step, under overlap with `epochs`."""
        return 0

    @abstractmethod
    def compute(self, index: int) -> None:
        """Computes the job's gradient number `index`, which does not count until it is kept."""

    def prepare(self) -> None:  # noqa: B027
        """Does, ahead of the deadline, whatever makes `keep` quick."""

    @abstractmethod
    def keep(self) -> None:
        """Makes the gradients that have been computed count towards the next delivery."""

    @abstractmethod
    def take(self, count: int | None = None) -> Delivery:
        """Removes and returns what has been kept. `count` limits it, if the rows are not summed."""

    def move(self, point: Array, job: Job, assignment: Assignment | None) -> None:  # noqa: B027
        """Goes on from a new point, under overlap. Call it only while no gradient is under way."""

    def sum_from_now(self) -> None:  # noqa: B027
        """Makes every later delivery a single row, the sum of its gradients."""

    def send(self, delivery: Delivery, codec: Codec, key: Key) -> Callable[[], Array]:
        """Commits to uploading a delivery. Returns its encoder, to call once, from any thread."""
        return partial(codec.encode, delivery.rows, *key)


class Each(Accumulator):
    """Delivers a row for each gradient, until `sum_from_now` is called."""

    def __init__(self, gradient: Callable[[int], Gradient]) -> None:
        self._gradient = gradient
        self._computed: list[tuple[Array, LossStats]] = []
        self._kept: list[tuple[Array, LossStats]] = []
        self._sums = False

    def compute(self, index: int) -> None:
        gradient = self._gradient(index)
        self._computed.append((gradient.flat(), gradient.stats))

    def keep(self) -> None:
        self._kept = self._kept + self._computed
        self._computed = []
        self._add_up()

    def take(self, count: int | None = None) -> Delivery:
        rows, row_stats = zip(*self._kept[:count], strict=True)
        self._kept = self._kept[len(rows) :]
        return Delivery(rows[0][None] if len(rows) == 1 else np.array(rows), list(row_stats))

    def sum_from_now(self) -> None:
        self._sums = True
        self._add_up()

    def _add_up(self) -> None:
        if self._sums and len(self._kept) > 1:
            rows, row_stats = zip(*self._kept, strict=True)
            self._kept = [(reduce(np.add, rows), reduce(LossStats.plus, row_stats))]


class Sum(Accumulator):
    """Delivers one row: the gradients, added up in their order.

    `prepare` adds the computed gradients to the total in a new array, and `keep` then only swaps
    that array in. The total itself stays as it was, in case it is taken or a cancel comes first.
    """

    def __init__(
        self, gradient: Callable[[int], Gradient], allocate: Callable[[], Array] | None
    ) -> None:
        """`allocate`, if given, makes the arrays that hold the sum, as in shared memory."""
        self._gradient = gradient
        self._allocate = allocate
        self._computed: list[Gradient] = []
        self._total: Array | None = None
        self._stats = LossStats()
        self._prepared: Array | None = None  # the total plus the computed gradients
        self._placed: Gradient | None = None  # a first gradient that is in an allocated array

    def compute(self, index: int) -> None:
        self._computed.append(self._gradient(index))

    def prepare(self) -> None:
        if (total := self._total) is not None:
            out = self._allocate() if self._allocate else np.empty_like(total)
            self._prepared = self._add_up(total, self._computed, out)
        elif self._allocate:  # the first gradient will become the total, so copy it there now
            first = self._computed[0]
            self._computed[0] = Gradient(first.flat(self._allocate()), first.stats)
            self._placed = self._computed[0]

    def keep(self) -> None:
        computed, self._computed = self._computed, []
        prepared, self._prepared = self._prepared, None
        if self._total is None:  # any prepared sum includes a total that has since been taken
            first = computed.pop(0)
            out = self._allocate() if self._allocate and first is not self._placed else None
            self._total = first.flat(out)
            self._stats = first.stats
            prepared = None
            self._placed = None
        if prepared is None:
            prepared = self._add_up(self._total, computed, self._total)
        self._total = prepared
        self._stats = reduce(LossStats.plus, (each.stats for each in computed), self._stats)

    def take(self, count: int | None = None) -> Delivery:
        total, self._total = self._total, None
        assert total is not None
        return Delivery(total[None], [self._stats])

    @staticmethod
    def _add_up(total: Array, gradients: list[Gradient], out: Array) -> Array:
        for gradient in gradients:
            gradient.add(total, out)
            total = out
        return out


class DeviceSum(Accumulator):
    """Delivers one row, which is added up on a GPU and copied to the host only for a delivery."""

    def __init__(
        self, gradient: Callable[[int], Gradient], total: DeviceTotal, allocate: Callable[[], Array]
    ) -> None:
        self._gradient = gradient
        self._total = total
        self._allocate = allocate
        self._computed: list[Gradient] = []
        self._kept_stats: list[LossStats] = []

    def compute(self, index: int) -> None:
        self._computed.append(self._gradient(index))

    def keep(self) -> None:
        computed, self._computed = self._computed, []
        for gradient in computed:
            self._total.add(gradient)
            self._kept_stats.append(gradient.stats)

    def take(self, count: int | None = None) -> Delivery:
        row = self._allocate()
        row_stats = self._kept_stats
        self._kept_stats = []
        return Delivery(
            row[None], [reduce(LossStats.plus, row_stats)], partial(self._total.take(), row)
        )


class WorkerLearner:
    """One worker's side of the learning. It lasts from job to job, and makes their accumulators."""

    allocate: Allocate | None = None  # makes the arrays for sums, if memory is shared
    points_are_lent = False  # the server may overwrite a point once its job is over

    def __init__(self, sampler: Sampler) -> None:
        self.sampler = sampler
        self.problem = sampler.problem
        self.seed = sampler.seed
        self.worker = sampler.worker

    def use_shared_memory(self, allocate: Allocate) -> None:
        """Treats later points as lent by the server, and puts sums in arrays from `allocate`."""
        self.allocate = allocate
        self.points_are_lent = True

    def begin(
        self, point: Array, round: int, sums: bool, assignment: Assignment | None
    ) -> Accumulator:
        """Returns the accumulator for a new job. `sums` asks for one row in each delivery."""
        if self.points_are_lent and self.problem.may_keep_points:
            point = frozen(point.copy())

        def gradient(index: int) -> Gradient:
            return self.sampler.gradient(point, Turn(round, index, assignment, position=index))

        allocate = partial(self.allocate, point) if self.allocate else None
        if sums and (total := self.problem.device_total()):
            return DeviceSum(gradient, total, allocate or partial(np.empty_like, point))
        return Sum(gradient, allocate) if sums else Each(gradient)

    def begin_job(
        self, job: Job, point: Array, sums: bool, assignment: Assignment | None
    ) -> Accumulator:
        return self.begin(point, job.round, sums, assignment)

    def interrupt_when(self, cancelled: Callable[[], bool]) -> None:
        self.problem.interrupt_when(cancelled)

    @property
    def is_spoilt(self) -> bool:
        """Whether the local optimizer's state is unusable, so that it must restart."""
        return False

    def restart_optimizer(self) -> None:
        """Takes the next job's local steps with a new optimizer."""
