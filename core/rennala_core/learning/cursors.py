"""Keeps unthrottled workers' samples unbiased, although slow samples are cancelled more often.

If each round drew afresh, the samples that are quick to compute would be the likeliest to count. So
each worker follows its own numbered sequence of samples. A job begins at the worker's *cursor*, the
first sample that no round has used, and so draws a cancelled sample again. The cursors follow from
the steps alone, and are not recorded.
"""

from bisect import bisect_right
from collections import defaultdict
from operator import itemgetter

from rennala_core.coordinator.commands import Step
from rennala_core.learning.assignments import Cursor
from rennala_core.problems.task import Task


class Cursors:
    """Every worker's cursor. Call `advance` with every step, in order."""

    def __init__(self) -> None:
        # By worker: pairs of a round, and the sample at which jobs begin from that round on.
        self._starts: defaultdict[int, list[tuple[int, int]]] = defaultdict(lambda: [(0, 0)])

    def at(self, worker: int, round: int) -> Cursor:
        """Returns where the worker's job at the point of `round` begins."""
        _, first = self._starts[worker][self._index(worker, round)]
        return Cursor(first)

    def advance(self, step: Step) -> None:
        """Moves each worker's cursor past the samples that the step used."""
        ends: dict[tuple[int, int], int] = {}  # by worker and round: the job's gradients used
        for draws in step.used:
            ends[draws.worker, draws.round] = draws.first + draws.size
        for (worker, round), end in ends.items():
            starts = self._starts[worker]
            del starts[: self._index(worker, round)]  # no later step uses an earlier round
            _, first = starts[-1]
            starts.append((step.round + 1, first + end))

    def _index(self, worker: int, round: int) -> int:
        """Returns the index of the worker's start that was in force in `round`."""
        return max(0, bisect_right(self._starts[worker], round, key=itemgetter(0)) - 1)


def cursors_for(task: Task) -> Cursors | None:
    """Returns the run's cursors, if it needs any. An algorithm's engine keeps its own."""
    return Cursors() if may_bias_samples(task) and not task.recipe.work else None


def may_bias_samples(task: Task) -> bool:
    """Whether cancels could favour the quick samples.

    Cancels are harmless in four cases. A worker with a power gives every gradient the same work, as
    in the paper. A built-in problem's samples all cost the same. Overlap cancels nothing. Under
    `epochs`, the dealer deals cancelled batches again.
    """
    experiment = task.experiment
    recipe = task.recipe
    has_unthrottled = any(group.power is None for group in experiment.workers)
    is_exposed = (
        has_unthrottled
        and recipe.has_factory
        and not (experiment.epochs or experiment.exchange.overlap)
    )
    return is_exposed and recipe.conventions.retries_cancelled
