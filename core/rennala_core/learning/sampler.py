"""Picks the samples of each of a worker's gradients, computes it, and decides whether it counts."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from rennala_core.arrays import Array
from rennala_core.errors import InputError, UserCodeError
from rennala_core.learning.assignments import Assignment, Cursor
from rennala_core.problems.base import LocalOptimizer, Problem
from rennala_core.problems.gradient import Batch, Gradient, LossStats
from rennala_core.seeds import gradient_rng

MOST_SKIPPED = 4  # gradients in a row that are not finite

_NOTHING = LossStats(0.0, 0.0, counted=True)  # of a gradient that counts as nothing


class Turn(NamedTuple):
    """Names gradient `number` at the point of `round`.

    Under `epochs`, the gradient takes the batch at `position` in its assignment.
    """

    round: int
    number: int
    assignment: Assignment | None
    position: int


class Sampler:
    """Draws a worker's gradients.

    An occasional gradient that is not finite is replaced by zeros, as under a loss scaler. After
    `MOST_SKIPPED` in a row, the next is sent on for the server to reject. `may_skip` is how many
    may be replaced before the first finite gradient.

    Under `epochs`, two more kinds of gradient count as nothing: that of an empty batch, which pads
    an epoch to whole rounds, and that of a batch past the run's end.
    """

    def __init__(self, problem: Problem, seed: int, worker: int, may_skip: float = 0) -> None:
        self.problem = problem
        self.seed = seed
        self.worker = worker
        self._may_skip = may_skip

    def gradient(self, point: Array, turn: Turn) -> Gradient:
        """Returns the gradient at `point`, or zeros if it counts as nothing."""
        rng, batch, counts = self._draw(turn)
        if batch and not len(batch.rows):
            return Gradient(np.zeros_like(point), _NOTHING)
        if not counts:  # it is computed only to take its usual time; see `_draw`
            with suppress(UserCodeError):
                self.problem.sample(point, rng, batch)
            return Gradient(np.zeros_like(point), _NOTHING)
        return self.sample(point, rng, batch)

    def sample(self, point: Array, rng: np.random.Generator, batch: Batch | None) -> Gradient:
        """Returns the gradient on these samples, or zeros if it is skipped."""
        gradient = self.problem.sample(point, rng, batch)
        nothing = self._instead_of(gradient.stats, gradient.is_finite)
        return gradient if nothing is None else Gradient(np.zeros_like(point), nothing)

    def local_gradient(self, optimizer: LocalOptimizer, turn: Turn) -> tuple[LossStats, bool]:
        """Computes a gradient in `optimizer`. Returns its statistics, and whether it counts."""
        rng, batch, counts = self._draw(turn)
        if batch and not len(batch.rows):
            return _NOTHING, False
        if not counts:
            with suppress(UserCodeError):
                optimizer.compute(rng, batch)
            optimizer.discard()
            return _NOTHING, False
        stats = optimizer.compute(rng, batch)
        if (nothing := self._instead_of(stats, optimizer.is_finite)) is None:
            return stats, True
        optimizer.discard()
        return nothing, False

    def _draw(self, turn: Turn) -> tuple[np.random.Generator, Batch | None, bool]:
        """Returns a gradient's generator, its batch under `epochs`, and whether it counts.

        A batch past the run's end does not count. It must still be computed, or it would cost no
        time and fill the round ahead of the real batches.
        """
        assignment = turn.assignment
        if isinstance(assignment, Cursor):
            # The worker's own sequence is seeded as round 0, which no real round is.
            rng = gradient_rng(self.seed, self.worker, 0, assignment.first + turn.number)
            return rng, None, True
        rng = gradient_rng(self.seed, self.worker, turn.round, turn.number)
        if assignment is None:
            return rng, None, True
        if list(self.problem.row_counts) != [assignment.order.rows]:
            raise InputError("epochs: this worker's rows are not the server's; leave out --data")
        number = assignment.number(turn.position)
        counts = number < assignment.end
        if not counts and assignment.filler is not None:
            number = assignment.filler  # a batch whose rows stand in for any past the end
        return rng, assignment.order.batch(self.seed, number), counts

    def _instead_of(self, stats: LossStats, is_finite: Callable[[], bool]) -> LossStats | None:
        """Returns the statistics to report if the gradient is skipped, or None if it is not."""
        if is_finite():
            self._may_skip = max(self._may_skip, MOST_SKIPPED)
        elif self._may_skip:
            self._may_skip -= 1
            return _NOTHING._replace(skipped=1, position=stats.position)
        return None
