"""Starts a run in a new folder, or resumes a run from its checkpoint."""

import secrets
import time
from collections.abc import Mapping
from itertools import islice
from pathlib import Path

import numpy as np

from rennala_core.algorithms.engine import Engine
from rennala_core.algorithms.in_process import facts_of
from rennala_core.arrays import Array
from rennala_core.errors import InputError
from rennala_core.folder import files
from rennala_core.folder.reader import RunFolder
from rennala_core.folder.records import Event
from rennala_core.folder.summary import Summary
from rennala_core.folder.tensors import load_checkpoint, load_start
from rennala_core.learning.dealer import dealer_for
from rennala_core.learning.learner import Learner
from rennala_core.learning.model import Model, Optimizer
from rennala_core.plugins import script_in
from rennala_core.problems.stream_position import Position
from rennala_core.problems.task import Task
from rennala_core.runs.writer import RunWriter
from rennala_core.spec.cluster import powers_of
from rennala_core.spec.epochs import is_longer
from rennala_core.spec.experiment import Experiment
from rennala_server.run import Run
from rennala_server.run.clock import RunClock


def open_run(
    task: Task,
    folder: Path,
    resume: bool,
    epoch: float | None,
    launched: bool,
) -> Run:
    """Returns the run in `folder`: resumed if that is asked for and possible, and otherwise new.

    `epoch` is given if the run's clock has kept going while the server was down. `launched` says
    that a launcher is there to apply the faults that kill or freeze this server.
    """
    experiment = task.experiment
    if resume and (folder / files.CHECKPOINT).exists():
        return _reopen(experiment, task, RunFolder(folder), epoch, launched)
    if not resume:
        files.check_unused(folder)  # again, for a file system that cannot lock
    optimizer = Optimizer(experiment, task.problem)
    start = task.start()
    model = optimizer.start(start.x)
    writer = RunWriter(folder, experiment, task, model, time.monotonic, launched)
    writer.create(start, optimizer.snapshot(model), run_id=secrets.token_hex(8))
    learner = Learner(task, optimizer, model, dealer_for(task))
    engine = _engine_for(task, optimizer, model, saved=None)
    return Run(writer, learner, RunClock(), powers_of(experiment), {}, engine)


def _reopen(
    experiment: Experiment, task: Task, stored: RunFolder, epoch: float | None, launched: bool
) -> Run:
    """Restores a run from its checkpoint, after checking that the problem still fits it.

    Batch assignments and sample cursors are not stored, so they are rebuilt from the recorded
    steps.
    """
    # `unscored` has the models that were still waiting for their evaluation.
    saved, saved_at, unscored = load_checkpoint(stored.path)
    fresh = task.problem.initial_point()
    if (saved.x.shape, saved.x.dtype) != (fresh.shape, fresh.dtype):
        raise InputError(
            f"{stored.path} holds a model of {len(saved.x):,} {saved.x.dtype} numbers, and the "
            f"problem now has {len(fresh):,} {fresh.dtype}; restore its code and data"
        )
    start = load_start(stored.path)
    task.add_notes(*task.go_on_from(start))
    if is_changed := experiment.problem != stored.experiment.problem:
        factory = getattr(experiment.problem, "factory", None)
        what = "the script's arguments" if factory and script_in(factory) else "problem.args"
        task.add_notes(f"{what} changed on resume, so the run may not verify")
    elif is_longer(experiment, stored.experiment) and task.problem.has_optimizer:
        task.add_notes(
            f"the factory's scheduler, if it has one, goes on from round {saved.rounds}; if that "
            "was its end, lengthen it, or start a new run with init_from"
        )
    if not start.provenance and stored.summary.status not in ("running", "failed"):
        _check_by_name(task, stored.path, saved.result)
    optimizer = Optimizer(experiment, task.problem, may_fuse=bool(start.provenance))
    if optimizer.has_state_at_workers and is_longer(experiment, stored.experiment):
        raise InputError(
            f"{stored.path} cannot be extended: its workers hold AdaGrad's sums, which are not "
            "saved, so its step sizes would go back to their first values. Run it again with "
            f'more rounds, or start a new run with init_from = "{stored.path}"'
        )
    missed = 0
    if dealer := dealer_for(task):
        for entry in islice(stored.entries(), saved.rounds):
            dealer.aim_for(entry.step.epochs or dealer.epochs)
            missed = dealer.advance(entry.step).missed
        dealer.aim_for(experiment.epochs or dealer.epochs)
    model = optimizer.restore(saved, int(dealer.rounds_done) if dealer else None)
    engine = _engine_for(task, optimizer, model, saved.algorithm)
    writer = RunWriter(stored.path, experiment, task, model, time.monotonic, launched)
    clock = RunClock(saved_at, epoch)
    writer.reopen(model, saved_at, unscored, missed, clock.now())
    model = model._replace(positions=_stream_positions(task, saved, writer.summary))
    learner = Learner(task, optimizer, model, dealer)
    if learner.cursors:
        for entry in stored.entries():
            learner.cursors.advance(entry.step)
    fingerprints = {} if is_changed else _fingerprints_in(stored.events)
    return Run(writer, learner, clock, stored.powers(), fingerprints, engine)


def _engine_for(
    task: Task, optimizer: Optimizer, model: Model, saved: Array | None
) -> Engine | None:
    if not task.recipe.work:
        return None
    if model.rounds and saved is None:
        raise InputError("the run diverged, and its algorithm's state is lost; start a new run")
    return Engine(task.experiment, facts_of(task, model.x), optimizer, model, saved)


def _fingerprints_in(events: list[Event]) -> dict[int, Array]:
    """Returns the last fingerprint that was recorded for each rank."""
    return {
        event.worker: np.array(event.sketch, float)
        for event in events
        if event.event == "fingerprint" and isinstance(event.worker, int)
    }


def _stream_positions(task: Task, saved: Model, summary: Summary) -> Mapping[int, bytes]:
    """Returns where each worker had come to in its stream of batches.

    Formats before 4 kept no position for a stream without a `state_dict`. Such a position is
    rebuilt from the number of the worker's gradients that were used.
    """
    if task.recipe.kind != "torch" or task.row_counts or task.recipe.conventions.retries_cancelled:
        return saved.positions
    counted = {
        account.id: Position(number=account.used, passes=1, offset=account.used).to_bytes()
        for account in summary.workers
        if account.used
    }
    return {**counted, **saved.positions}


def _check_by_name(task: Task, folder: Path, result: Array) -> None:
    """Refuses to resume if the module's tensors have changed their names or their order.

    Format 1 stores no provenance. But a stopped run saved its model with named tensors, and
    exporting the checkpoint through today's module must give the same values.
    """
    if not (folder / files.MODEL).exists():
        return
    saved = task.problem.load(folder / files.MODEL)
    now = task.problem.export(result)
    for name in sorted(saved.keys() | now.keys()):
        is_in_both = name in saved and name in now
        if not is_in_both or not np.array_equal(saved[name], now[name], equal_nan=True):
            raise InputError(
                f"the module has changed since the run began: {name!r} would not get the values "
                "that it had; restore it, or start a new run from this one's result with init_from"
            )
