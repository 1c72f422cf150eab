"""An experiment's problem as the server holds it: its own view, and each worker's share."""

from rennala_core import limits
from rennala_core.arrays import Array, Tensors
from rennala_core.data.datasets import load_rows
from rennala_core.data.rows import Rows
from rennala_core.errors import InputError
from rennala_core.problems.assembly import Own, Recipe, assemble
from rennala_core.problems.base import Problem
from rennala_core.problems.linear import Linear, LinearObjective
from rennala_core.problems.shards import hold_out, row_weights, shard
from rennala_core.spec.experiment import Experiment, method_of, split_of
from rennala_core.spec.problems import LinearTable


class Task:
    def __init__(self, experiment: Experiment) -> None:
        table = experiment.problem
        self.notes: list[str] = []  # for the user to read
        self.own = Own(getattr(table, "factory", None))
        self.recipe: Recipe = table.model_dump(exclude={"data", "factory"})
        self.recipe |= {"seed": experiment.seed, "workers": experiment.size}
        self._rows: Rows | None = None
        self._shards: list[Array] | None = None
        self._assembled: dict[int, Problem] = {}
        if isinstance(table, LinearTable):
            self.problem: Problem = self._linear(experiment, table)
        else:
            self.problem = assemble(self.recipe, None, {}, self.own)
        if split_of(experiment) is not None and not method_of(experiment).unbiased_on_shards:
            self.notes.append(
                f"warning: {experiment.method.name} assumes that all workers have the same data; "
                "on shards it leans towards the fast workers' rows, and malenia does not"
            )

    def share(self, worker: int) -> Tensors:
        """The data that the server sends to a worker."""
        if self._rows is None:
            return {}
        return (self._rows.take(self._shards[worker]) if self._shards else self._rows).to_tensors()

    def for_worker(self, worker: int) -> Problem:
        """The worker's problem, made in this process."""
        key = worker if self._shards or self.own.factory else 0
        if key not in self._assembled:
            self._assembled[key] = assemble(self.recipe, worker, self.share(worker), self.own)
        return self._assembled[key]

    def _linear(self, experiment: Experiment, table: LinearTable) -> LinearObjective:
        everything, classes = load_rows(table)
        training, scored = hold_out(len(everything), table.holdout, experiment.seed)
        rows = self._rows = everything.take(training) if table.holdout else everything
        if (split := split_of(experiment)) is not None:
            size, seed = experiment.size, experiment.seed
            self._shards = shard(len(rows), lambda: rows.targets, split, size, seed)
        self.recipe["classes"] = classes
        linear = Linear(rows, classes, table.l2, table.samples)
        if linear.shape[0] * linear.shape[1] > limits.PARAMETERS:
            raise InputError(f"{table.data}: needs more than {limits.PARAMETERS:,} parameters")
        scored_rows = everything.take(scored) if table.holdout else rows
        return LinearObjective(linear, row_weights(len(rows), self._shards), scored_rows)
