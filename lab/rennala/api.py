"""The Python API: load an experiment, then predict its times, run it or simulate it."""

import math
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from rennala.console import log
from rennala.folders import Destination, PathName
from rennala_core import limits
from rennala_core.arrays import Array
from rennala_core.data.encoding import read_features
from rennala_core.data.rows import Rows
from rennala_core.data.text import read_text
from rennala_core.errors import InputError
from rennala_core.folder.reader import RunFolder
from rennala_core.folder.records import Row
from rennala_core.folder.summary import Summary
from rennala_core.folder.tensors import load_checkpoint
from rennala_core.problems.linear import Linear
from rennala_core.problems.task import Task
from rennala_core.runs.expected_times import ExpectedTimes, dry_runs_of, is_predictable
from rennala_core.runs.simulate import Simulation
from rennala_core.spec.algorithms import work_of
from rennala_core.spec.cluster import all_powers_of
from rennala_core.spec.experiment import Experiment, Source, has_free_network
from rennala_core.spec.loading import from_document, parse_experiment
from rennala_core.spec.problems import LinearTable
from rennala_core.timing.theory import apply_theory, lower_bound, theorem_time


@dataclass(frozen=True)
class Prediction:
    """What `predict` returns.

    `times[k - 1]` is t̄_k, the time in seconds at which round k would end. It is `math.inf` for a
    round that never ends. `theorem_time` and `lower_bound` need a `[theory]` table.
    """

    rounds: int
    batch_size: int
    step_size: float
    times: list[float]
    theorem_time: float | None = None
    lower_bound: float | None = None


class Result:
    """The outcome of a run, read from its run folder.

    `summary` holds the folder's summary.json. `summary["status"]` says how the run ended.
    """

    def __init__(self, folder: PathName) -> None:
        self.folder = Path(folder)
        self._run = RunFolder(self.folder)
        self.summary = self._run.raw_summary

    @property
    def rounds(self) -> list[Row]:
        """A dict for each row of rounds.csv. Empty cells are None, and `counts` is a dict."""
        return self._run.rounds

    @property
    def metrics(self) -> list[dict[str, Any]]:
        """A dict for each evaluation, with its `round`, `time` and `metrics`. Round 0 is x⁰."""
        return [scores._asdict() for scores in self._run.scores]

    @cached_property
    def x(self) -> Array:
        """The trained parameters, as a flat array."""
        return load_checkpoint(self.folder).model.result

    def apply(self, file: PathName) -> list[Any]:
        """Returns the model's predicted class or value for each row of a file.

        It works for `logistic` and `least-squares` runs. The rows are filled in, encoded and scaled
        as the training rows were.
        """
        encoding, problem = self._run.encoding, self._run.experiment.problem
        if encoding is None or not isinstance(problem, LinearTable):
            raise InputError(
                f"{self.folder} is a {problem.kind} run, which has no rows to apply to"
            )
        features, notes = read_features(Path(file), encoding, problem.decimal, problem.header)
        for note in notes:
            log.warning("%s: %s", file, note)
        classes = encoding["classes"]
        rows = Rows(features, np.empty(0))
        predicted = Linear(rows, len(classes or ()), 0.0, 1).predict(self.x, rows).tolist()
        return [classes[number] for number in predicted] if classes else list(predicted)

    def __repr__(self) -> str:
        summary = self._run.summary
        return f"<Result {self.folder}: {summary.status} after {summary.rounds} rounds>"


def load(source: PathName | Mapping[str, Any], set: Mapping[str, Any] | None = None) -> Experiment:
    """Reads an experiment file, or a dict of the same shape.

    `set` overrides keys as `--set` does: `{"method.name": "malenia"}`. Raises `InputError`.
    """
    if isinstance(source, Mapping):
        name = "experiment"
        experiment = from_document(source, name, Path(), set)
        document: str | Mapping[str, Any] = deepcopy(source)
    else:
        name = str(source)
        document = read_text(Path(source), limits.EXPERIMENT_BYTES)
        experiment = parse_experiment(document, Path(source), set)
    origin = Source(Path(name).absolute(), document, deepcopy(set or {}))
    return with_theory(experiment, name).loaded_from(origin)


def with_theory(experiment: Experiment, name: str) -> Experiment:
    """Returns the experiment with the keys that `[theory]` sets. Errors begin with `name`."""
    try:
        return apply_theory(experiment)
    except InputError as error:
        raise type(error)(f"{name}: {error}") from None


def predict(experiment: Experiment) -> Prediction:
    """Returns when each round would end if the network and the server took no time.

    Nothing is trained.
    """
    method = checked(experiment).method
    if not is_predictable(experiment):
        raise InputError(
            f"{method.name} has no t̄_k, because its steps may depend on the gradients; "
            "use `rennala simulate` for its times"
        )
    powers = all_powers_of(experiment, "predict")
    dry_run = None
    if experiment.epochs or work_of(experiment):  # the rounds then depend on the problem's sizes
        task = Task(experiment)
        experiment = task.experiment
        dry_run = dry_runs_of(task, task.problem.initial_point())
    if not has_free_network(experiment):
        log.warning("note: predict ignores links and faults; `rennala simulate` models them")
    forecast = ExpectedTimes(experiment, powers, dry_run=dry_run)
    times = [math.inf] * experiment.rounds
    for index in range(experiment.rounds):
        times[index] = forecast.next_round().predicted or 0.0
        if times[index] == math.inf:
            break
    return Prediction(
        experiment.rounds,
        method.batch_size,
        method.step_size,
        times,
        theorem_time(experiment, powers),
        lower_bound(experiment, powers),
    )


def run(
    experiment: Experiment,
    out: PathName | None = None,
    *,
    resume: PathName | None = None,
    ray: str | None = None,
    report: bool = True,
) -> Result:
    """Trains with real processes: a server, and one process for each worker.

    The run is written to the folder `out`, or continues in the folder `resume`. The workers run on
    this machine, or on the Ray cluster at `ray`.

    A run that stalls, diverges or is stopped still returns its result. A run that fails raises
    `RunError`, and bad input raises `InputError`.
    """
    from rennala.processes.launcher import Launch

    with Destination.claim(out, resume) as destination:
        if not destination.is_finished(checked(experiment)):
            Launch(experiment, destination, ray=ray, report=report).run()
        return Result(destination.folder)


def simulate(experiment: Experiment, out: PathName | None = None, *, report: bool = True) -> Result:
    """Trains as `run` does, but in virtual time and in this process."""
    with Destination.claim(out, None) as destination:
        return simulate_into(checked(experiment), destination.folder, report=report)


def simulate_into(
    experiment: Experiment,
    folder: Path,
    *,
    report: bool,
    show: Callable[[Summary, float], None] | None = None,
) -> Result:
    """Simulates into a folder that the caller has claimed, and tells `show` the fraction done.

    Ctrl-C ends the simulation early. KeyboardInterrupt is raised once the run has been saved.
    """
    from rennala.interrupts import DeferredInterrupt

    simulation = Simulation(experiment, folder)
    with DeferredInterrupt() as interrupt:

        def carry_on(summary: Summary) -> bool:
            if show:
                show(summary, simulation.fraction_done)
            return not interrupt.signal

        simulation.run(carry_on)
        if report:
            from rennala.report import write_report

            write_report([folder])
    return Result(folder)


def checked(experiment: object) -> Experiment:
    if not isinstance(experiment, Experiment):
        raise InputError(f"expected an experiment from rennala.load(), not {experiment!r:.80}")
    return experiment
