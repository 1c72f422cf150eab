"""Computes an algorithm's results. Real workers, the simulator and `verify` all use this code."""

import operator
import struct
from collections import deque
from collections.abc import Callable
from functools import cached_property
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rennala_core.arrays import Array, all_finite, frozen
from rennala_core.coordinator.commands import Job
from rennala_core.coordinator.job_args import JobArgs, fixed
from rennala_core.errors import InputError, user_code
from rennala_core.learning.accumulators import Accumulator, Delivery, WorkerLearner
from rennala_core.learning.assignments import Assignment, Cursor
from rennala_core.learning.sampler import Sampler
from rennala_core.packing import Unpacker, Unsendable, arrays_in, packed_array
from rennala_core.plugins import where
from rennala_core.problems.base import Interrupted
from rennala_core.problems.gradient import Batch, LossStats
from rennala_core.seeds import Purpose, gradient_rng, rng_for

Work = Callable[..., Any]
_MOST_GRADIENTS = 2**31  # of one result


class Answer(NamedTuple):
    """A result as it travels: the value of `work`, and what the run itself needs to know."""

    value: Any
    gradients: int  # that it is charged for, which is at least 1
    stats: LossStats  # in which each gradient has a count of 1
    buffer_change: Array

    def packed(self) -> Array:
        loss, size, _, untouched, skipped, position = self.stats
        stats = loss, size, sorted(untouched), skipped, position.hex()
        buffers = self.buffer_change if len(self.buffer_change) else None
        return packed_array((self.value, self.gradients, stats, buffers))

    @staticmethod
    def unpacked(data: Array, buffers: int) -> "Answer":
        """Raises ValueError unless the bytes are an answer for a model with so many buffers."""
        try:
            value, gradients, (loss, size, untouched, skipped, at), change = Unpacker().unpack(data)
            parameters = frozenset(map(operator.index, untouched))
            stats = LossStats(
                float(loss), float(size), False, parameters, int(skipped), bytes.fromhex(at)
            )
            change = np.zeros(0) if change is None else np.asarray(change, float)
            fits = _is_result(value) and 0 < operator.index(gradients) < _MOST_GRADIENTS
        except (TypeError, LookupError, ArithmeticError, RecursionError, struct.error) as error:
            raise ValueError(str(error)) from None
        if not fits or change.shape != (buffers,):
            raise ValueError("it does not fit the model")
        return Answer(value, gradients, stats, change)

    @property
    def is_finite(self) -> bool:
        arrays = (*arrays_in(self.value), self.buffer_change)
        return all(all_finite(each) for each in arrays if each.dtype.kind == "f")


class ResultLearner(WorkerLearner):
    """One worker's side of an algorithm."""

    def __init__(self, sampler: Sampler, work: Work) -> None:
        super().__init__(sampler)
        self._work = work
        self.cancelled: Callable[[], bool] = lambda: False

    def interrupt_when(self, cancelled: Callable[[], bool]) -> None:
        self.cancelled = cancelled
        super().interrupt_when(cancelled)

    def begin_job(
        self, job: Job, point: Array, sums: bool, assignment: Assignment | None
    ) -> Accumulator:
        cursor = assignment.first if isinstance(assignment, Cursor) else None
        return _Results(lambda number: self.answer(job, number, cursor))

    def answer(self, job: Job, number: int, cursor: int | None) -> Answer:
        """Computes the job's result with that number.

        With a `cursor`, the job's samples come from there on in the worker's own sequence, so that
        a sample which is cancelled is drawn again.
        """
        assert job.args is not None
        key = (job.round, number, job.attempt) if cursor is None else (0, cursor + number, 0)
        grad = _Grad(self, job.args, *key)
        name = self._work.__qualname__
        with user_code(name):
            value = self._work(grad, *fixed(job.args.args))
        try:
            if not _is_result(value):
                raise Unsendable(type(value).__qualname__)
            answer = Answer(fixed(value), max(1, grad.calls), grad.stats, grad.buffer_change)
        except Unsendable as error:
            raise InputError(
                f"{name} ({where(self._work)}) returned a {error}; return an array, a number, or a "
                "tuple of them"
            ) from None
        return answer


def _is_result(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_result, value))
    return isinstance(value, np.ndarray | np.generic | Number)


class _Results(Accumulator):
    """Holds a job's results, each as the bytes of one upload."""

    one_at_a_time = True

    def __init__(self, answer: Callable[[int], Answer]) -> None:
        self._answer = answer
        self._kept: deque[Array] = deque()

    def compute(self, index: int) -> None:
        answer = self._answer(index)
        self.extra = answer.gradients - 1
        self._computed = answer.packed()

    def keep(self) -> None:
        self._kept.append(self._computed)

    def take(self, count: int | None = None) -> Delivery:
        return Delivery(self._kept.popleft()[None], [LossStats()])


class _Grad:
    """The `grad` of one result. The module's buffers carry over from each call to the next."""

    def __init__(
        self, learner: ResultLearner, args: JobArgs, round: int, number: int, attempt: int
    ) -> None:
        self.worker = learner.worker
        self.calls = 0
        self.stats = LossStats(0.0, 0.0)
        self.buffer_change = np.zeros_like(args.buffers)
        self._learner = learner
        self._args = args
        self._key = round, number, attempt
        self._samples: set[int] = set()

    @cached_property
    def rng(self) -> np.random.Generator:
        return rng_for(self._learner.seed, Purpose.RESULT, self.worker, *self._key)

    def __call__(self, x: ArrayLike, sample: int = 0, rows: ArrayLike | None = None) -> Array:
        if self._learner.cancelled():
            raise Interrupted
        batch = None if rows is None else self._batch_of(rows)
        gradient = self._learner.sampler.sample(self._point_at(x), self._rng_of(sample), batch)
        stats, trained = gradient.stats, self._args.trained
        flat = gradient.flat()
        self.calls += 1
        self.buffer_change += flat[trained:]
        if stats.size:
            stats = stats._replace(loss=stats.loss / stats.size, size=1.0)
        self.stats = self.stats.plus(stats._replace(counted=False))
        is_total = gradient.stats.counted and gradient.stats.size
        return flat[:trained] / gradient.stats.size if is_total else flat[:trained]

    def _point_at(self, x: ArrayLike) -> Array:
        buffers, trained = self._args.buffers, self._args.trained
        point = np.asarray(x, buffers.dtype)
        if point.shape != (trained,):
            raise ValueError(f"grad() needs a point of shape ({trained},), and got {point.shape}")
        if len(buffers) or point.flags.writeable:
            return frozen(np.concatenate([point, buffers + self.buffer_change]))
        return point

    def _rng_of(self, sample: int) -> np.random.Generator:
        if operator.index(sample) < 0:
            raise ValueError(f"sample is {sample}; it must be a whole number from 0 up")
        if sample in self._samples and not self._learner.problem.repeatable:
            raise ValueError(
                "the problem's data is a stream, which cannot give the same `sample` twice"
            )
        self._samples.add(sample)
        seed, (round, number, attempt) = self._learner.seed, self._key
        if not (sample or attempt):  # as under the other methods, so that their iterates compare
            return gradient_rng(seed, self.worker, round, number)
        return rng_for(seed, Purpose.SAMPLE, self.worker, *self._key, sample)

    def _batch_of(self, rows: ArrayLike) -> Batch:
        held = sum(self._learner.problem.row_counts)
        named = np.atleast_1d(rows)
        if not held:
            raise ValueError("grad() was given `rows`, and this problem has no rows to name")
        is_list = named.ndim == 1 and named.size and named.dtype.kind in "iu"
        if not (is_list and named.min() >= 0 and named.max() < held):
            raise ValueError(f"`rows` must be whole numbers from 0 to {held - 1} on this worker")
        return Batch(named, epoch=0)
