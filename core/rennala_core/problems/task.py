"""Builds an experiment's problem for the server, and knows what each worker needs to build it.

The simulator and `verify` use the same class to build the workers' problems in their own process.
"""

import hashlib
import json
from collections.abc import Container
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rennala_core import limits
from rennala_core.arrays import Array, Tensors
from rennala_core.data.encoding import describe, encode, width_of
from rennala_core.data.profiles import Encoding, check_fits, profile_of, reconcile
from rennala_core.data.rows import Rows
from rennala_core.data.sources import AT_WORKERS, read_source
from rennala_core.errors import HiddenShards, InputError
from rennala_core.plugins import code_digest, script_in
from rennala_core.problems.base import Problem
from rennala_core.problems.conventions import OF_NEW_RUNS, Conventions
from rennala_core.problems.digests import are_alike, compare_provenance
from rennala_core.problems.init_from import encoding_for, start_from
from rennala_core.problems.linear import Linear, LinearObjective
from rennala_core.problems.recipe import Recipe
from rennala_core.problems.shards import hold_out, row_weights, shard
from rennala_core.problems.worker_problem import WorkerInputs, assemble, fingerprint_of
from rennala_core.spec.algorithms import work_of
from rennala_core.spec.epochs import gradients_per_round, rounds_in_epoch, rounds_of
from rennala_core.spec.experiment import (
    Experiment,
    keeps_data_at_workers,
    method_of,
    replaced_table,
    split_of,
    why_no_spares,
)
from rennala_core.spec.problems import LinearTable
from rennala_core.spec.update import REPLACED

_WORKERS_COMPARED = 8  # in a simulation, to see whether they hold different data
_MOST_GRADES = 20  # fractional labels, such as half stars, that may still be classes


def recipe_of(experiment: Experiment) -> Recipe:
    """Returns what the server tells workers about the problem. It names no file or code."""
    table = experiment.problem.model_dump(exclude={"data", "factory"})
    table |= {"per_round": gradients_per_round(experiment), "has_epochs": bool(experiment.epochs)}
    return Recipe(
        seed=experiment.seed, workers=experiment.listed, work=work_of(experiment), **table
    )


class Start(NamedTuple):
    """What a run stores about its beginning."""

    x: Array  # the first point, x⁰
    frozen: Tensors  # untrained tensors from `init_from`, where they differ from the factory's
    provenance: dict[str, str]  # the conventions, and digests that show changed code or data


class Hardware(NamedTuple):
    """What a worker computed on. Repeating its gradients to the bit needs the same."""

    device: str | None = None  # by default a GPU, if there is one
    threads: int | None = None


class Task:
    """An experiment's problem, with its data loaded and its recipe complete.

    `problem` is the server's own copy, which evaluates and saves models. `experiment` is the given
    experiment, with `rounds` worked out if it has `epochs`.

    `encoding` says how a table's rows become features. It is given for a stored run, and when
    workers with private data have agreed on it. `provenance` is given for a stored run, which keeps
    the conventions that it began with.
    """

    def __init__(
        self,
        experiment: Experiment,
        encoding: Encoding | None = None,
        device: str | None = None,
        provenance: dict[str, str] | None = None,
        is_replay: bool = False,
    ) -> None:
        table = experiment.problem
        self.notes: list[str] = []  # for the user to read
        self.evaluates = True
        self.hardware: dict[int, Hardware] = {}  # of each worker, to repeat its work here
        self.epoch_rounds: int | None = None  # under `epochs`
        self.encoding = encoding
        conventions = OF_NEW_RUNS
        if provenance is not None:
            conventions = Conventions.from_json(provenance.get("conventions", "{}"))
        self.recipe = replace(recipe_of(experiment), conventions=conventions, is_replay=is_replay)
        self._init_from = experiment.init_from
        self._is_new = provenance is None
        if experiment.problem.kind == "loop":
            raise InputError(
                "this experiment's steps are taken by a script's own loop; start that script with "
                "`rennala launch`, and let it resume from its own checkpoints"
            )
        self._inputs = WorkerInputs(getattr(table, "factory", None))
        self._rows: Rows | None = None  # the training rows of a built-in problem
        self._shards: list[Array] | None = None  # by worker: its indexes into those rows
        self._assembled: dict[int, Problem] = {}
        if self._inputs.factory:
            self.recipe = replace(self.recipe, code=code_digest(self._inputs.factory))
        if isinstance(table, LinearTable):
            self.problem = self._linear_objective(experiment, table)
        else:
            own = self._inputs._replace(device=device)
            self.problem = assemble(self.recipe, None, {}, own)
            self.recipe = replace(self.recipe, conventions=self.problem.conventions)
        self.experiment = self._with_rounds(experiment)
        self.recipe = replace(self.recipe, gradients=self.experiment.rounds * self.recipe.per_round)
        # A factory's optimizer replaces keys such as `step_size`, so refuse a file that sets them.
        name, keys = replaced_table(experiment)
        for key in REPLACED if self.problem.has_optimizer else ():
            if key in keys.model_fields_set:
                raise InputError(
                    f"{name}.{key}: the factory's optimizer takes its place; remove one of the two"
                )
        if self._declares_shards:
            self.notes += self.notes_on_shards()
        if (experiment.max_workers or 0) > experiment.size:
            self.notes.append(
                f"workers beyond the {experiment.size} listed will wait for a rank, despite "
                f"max_workers: {why_no_spares(experiment)}"
            )

    def notes_on_shards(self) -> list[str]:
        """Returns the warnings for a run whose workers hold different data.

        Raises HiddenShards if the user has named no method, since the default would be biased.
        """
        experiment = self.experiment
        notes = []
        is_named = "name" in experiment.method.model_fields_set
        if not is_named and self.recipe.conventions.refuses_hidden_shards:
            raise HiddenShards(
                "the workers hold different data, and the default method would weigh each one's by "
                'its speed. Set method.name = "malenia" to weigh them equally, or "rennala" if '
                "each worker's data is a fair sample of the whole. If all should have the same "
                "data, look for a split or a shuffle with no seed, or a list of files with no order"
            )
        if not method_of(experiment).unbiased_on_shards:
            notes.append(
                f"warning: {experiment.method.name} assumes that all workers have the same data; "
                "on shards it leans towards the fast workers' rows, and malenia does not"
            )
        if experiment.exchange.has_local_steps:
            remedy = "keep batch_size and local.step_size small, or leave out [local]"
            if experiment.exchange.update_at_workers:
                remedy = "adapt takes such steps"
            notes.append(
                f"warning: on shards, local steps drift towards each shard's own optimum; {remedy}"
            )
        return notes

    def look_for_shards(self, x: Array) -> None:
        """Compares a few workers' fingerprints at `x`, to see whether they hold different data.

        A simulation calls this. A real server compares the workers as they join.
        """
        listed = self.experiment.listed
        if self._declares_shards or not self.can_stand_in_for_workers or listed == 1:
            return
        workers = np.unique(np.linspace(0, listed - 1, _WORKERS_COMPARED).astype(int)).tolist()
        found = (each for w in workers if (each := self.fingerprint_of(w, x)) is not None)
        first = next(found, None)
        if first is not None and not all(are_alike(first, other) for other in found):
            self.notes += self.notes_on_shards()

    def fingerprint_of(self, worker: int, x: Array) -> Array | None:
        """Returns the fingerprint of a worker's gradient at `x`.

        A fresh copy of the worker's problem computes it, so that no state of the real copy moves.
        """
        return fingerprint_of(self._assemble(worker), x)

    @property
    def can_stand_in_for_workers(self) -> bool:
        """Whether calling the factory here with a worker's rank should give its fingerprint.

        It would not for a script, for a stream, or for shards of which the server has no copy.
        """
        if (
            not self._inputs.factory
            or script_in(self._inputs.factory)
            or not self.problem.repeatable
        ):
            return False
        lacks_rows = self.recipe.kind == "torch" and not self.row_counts
        return not (lacks_rows and method_of(self.experiment).sharded)

    @property
    def _declares_shards(self) -> bool:
        """Whether the experiment itself says that the workers hold different data."""
        experiment = self.experiment
        is_split = split_of(experiment) is not None or keeps_data_at_workers(experiment)
        return is_split or method_of(experiment).sharded

    @property
    def row_counts(self) -> list[int]:
        """The rows in each shard, or one count if all workers have the same. Empty if none."""
        if self._rows is None:
            return list(self.problem.row_counts)
        return list(map(len, self._shards)) if self._shards else [len(self._rows)]

    @property
    def is_sharded(self) -> bool:
        return self._shards is not None

    def stop_evaluating(self, note: str) -> None:
        self.evaluates = False
        self.notes.append(note)

    def start(self) -> Start:
        """Returns the beginning of a new run, from `init_from` if that is set."""
        if self._init_from is None:
            return Start(self.problem.initial_point(), {}, self._provenance())
        return Start(*start_from(self._init_from, self.problem), self._provenance())

    def add_notes(self, *notes: str) -> None:
        """Adds to the notes that the run's summary begins with."""
        self.notes.extend(notes)

    def go_on_from(self, start: Start) -> list[str]:
        """Takes over a stored run's frozen tensors, and checks its provenance.

        Returns notes on what has changed since the run began, or raises InputError if the change
        rules out going on.
        """
        self.problem.adopt(start.frozen)
        return compare_provenance(start.provenance, self._provenance())

    def tensors_for(self, worker: int, held: Container[int] = ()) -> Tensors:
        """Returns the tensors that the server sends a worker once, as it joins.

        For a built-in problem these are the worker's rows. For a factory they are the frozen
        tensors, except those whose digests are in `held`, which the worker already has.
        """
        if self._rows is None:
            return self.problem.frozen_for_worker(held)
        return (self._rows.take(self._shards[worker]) if self._shards else self._rows).to_tensors()

    def for_worker(self, worker: int) -> Problem:
        """Returns the worker's problem, built in this process. Identical workers use one copy."""
        key = worker if self._shards or self._inputs.factory else 0  # 0: all workers are identical
        if key not in self._assembled:
            self._assembled[key] = self._assemble(worker)
        return self._assembled[key]

    def _assemble(self, worker: int) -> Problem:
        """Builds a new copy of the worker's problem, in the way that the worker itself does."""
        tensors = {} if self._inputs.factory else self.tensors_for(worker)
        own = self._inputs._replace(device=self.hardware.get(worker, Hardware()).device)
        with self.with_threads_of(worker):
            problem = assemble(self.recipe, worker, tensors, own)
        if self._inputs.factory:
            problem.adopt(self.tensors_for(worker, set(problem.digests())))
        return problem

    def with_threads_of(self, worker: int) -> AbstractContextManager[None]:
        """Returns a context with the worker's number of threads, which affects the rounding."""
        threads = self.hardware.get(worker, Hardware()).threads
        return self.problem.using_threads(threads) if threads else nullcontext()

    def save(self, x: Array, path: Path, metadata: dict[str, str] | None = None) -> None:
        """Saves the model `x`, with the encoding that is needed to use it on new rows."""
        encoding = {"encoding": json.dumps(self.encoding)} if self.encoding else {}
        self.problem.save(x, path, encoding | (metadata or {}))

    def _final_encoding(self, fitted: Encoding) -> Encoding:
        """Returns the encoding to train with. Weights from `init_from` need their own encoding."""
        if self._init_from is None:
            return fitted
        if self._is_new:
            return encoding_for(self._init_from, fitted)
        check_fits(fitted, self.encoding or fitted, "restore the data that the run began with")
        return self.encoding or fitted

    def _with_rounds(self, experiment: Experiment) -> Experiment:
        """Returns the experiment with the `rounds` that its `epochs` need. Sets `epoch_rounds`."""
        if not experiment.epochs:
            return experiment
        if not self.row_counts:
            raise InputError(
                "epochs: needs rows, and on the server the factory's data is a stream or None. "
                "Return a Dataset and its `collate` in every process, or set rounds instead"
            )
        each = self.epoch_rounds = rounds_in_epoch(experiment, sum(self.row_counts))
        if (rounds := rounds_of(experiment.epochs, each)) > limits.ROUNDS:
            raise InputError(f"epochs: makes {rounds:,} rounds; at most {limits.ROUNDS:,}")
        return experiment.model_copy(update={"rounds": rounds})

    def _provenance(self) -> dict[str, str]:
        """Returns what identifies this problem's code, data and conventions."""
        provenance = dict(self.problem.provenance())
        if self.recipe.code:
            provenance["code"] = self.recipe.code
        provenance["conventions"] = self.recipe.conventions.to_json()
        if self._rows is not None:
            digest = hashlib.sha256()
            for tensor in self._rows.to_tensors().values():
                # In single precision, which is the same on every machine.
                digest.update(np.ascontiguousarray(tensor, np.float32).data)
            provenance["rows"] = digest.hexdigest()
        return provenance

    def _linear_objective(self, experiment: Experiment, table: LinearTable) -> Problem:
        """Reads, encodes and shards a built-in problem's data. Returns the server's problem."""
        if table.data == AT_WORKERS:
            if self.encoding is None:
                raise InputError(
                    'problem.data: "workers" needs `rennala server`, and workers with --data'
                )
            self.encoding = self._final_encoding(self.encoding)
            return self._linear_model(
                table, Rows(np.empty((0, width_of(self.encoding))), np.empty(0))
            )
        reading = self.recipe.reading
        source = read_source(table.data, reading)
        training, scored = hold_out(len(source.targets), table.holdout, experiment.seed)
        self.encoding = self._final_encoding(reconcile([profile_of(source, reading, training)]))
        self.notes += describe(source, self.encoding)
        everything = encode(source, self.encoding)
        rows = self._rows = everything.take(training) if table.holdout else everything
        if (split := split_of(experiment)) is not None:
            size = experiment.size
            seed = experiment.seed
            self._shards = shard(len(rows), lambda: rows.targets, split, size, seed)
        weights = row_weights(len(rows), self._shards)
        scored_rows = everything.take(scored) if table.holdout else rows
        return LinearObjective(self._linear_model(table, rows), weights, scored_rows)

    def _linear_model(self, table: LinearTable, rows: Rows) -> Linear:
        """Returns the linear model on `rows`. Refuses labels or a size that cannot be right."""
        assert self.encoding is not None
        self.recipe = replace(self.recipe, encoding=self.encoding)
        classes = self.encoding["classes"]
        if classes is not None and len(classes) < 2:
            raise InputError(
                f"{table.data}: has only one class; logistic needs two, so check label"
            )
        numbers = [each for each in classes or () if isinstance(each, float)]
        # Numeric labels are amounts, such as prices, and not classes, if there are under two rows
        # for each value, or if there are many values and some are fractional.
        few_each = len(rows) > 0 and len(numbers) > max(10, len(rows) / 2)
        is_continuous = len(numbers) > _MOST_GRADES and not all(map(float.is_integer, numbers))
        if self._is_new and (few_each or is_continuous):
            raise InputError(
                f"{table.data}: the label's {len(numbers)} values are amounts, and each would be "
                'a class. Set kind = "least-squares", or name the classes in words'
            )
        linear = Linear(rows, len(classes or ()), table.l2, table.samples)
        if linear.shape[0] * linear.shape[1] > limits.PARAMETERS:
            raise InputError(f"{table.data}: needs more than {limits.PARAMETERS:,} parameters")
        return linear
