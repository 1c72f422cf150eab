"""Starting a run in a new folder, or taking one up from its checkpoint."""

import secrets
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from rennala_core.errors import InputError
from rennala_core.folder import files
from rennala_core.folder.reader import RunFolder
from rennala_core.folder.records import Event
from rennala_core.folder.tensors import load_checkpoint
from rennala_core.learning.model import Model, Optimizer
from rennala_core.power.schedule import Power
from rennala_core.problems.task import Task
from rennala_core.runs.journal import Journal
from rennala_core.spec.experiment import Experiment, powers_of
from rennala_server.clock import RunClock


@dataclass
class Opened:
    experiment: Experiment
    optimizer: Optimizer
    journal: Journal
    model: Model
    clock: RunClock
    powers: dict[int, Power]
    used: Counter[int]  # gradients of each worker, in the rounds so far


def open_run(
    experiment: Experiment, task: Task, folder: Path, resume: bool, epoch: float | None
) -> Opened:
    """`epoch` is given when the run's clock has been running while the server was down."""
    optimizer = Optimizer(experiment, task.problem)
    if resume and (folder / files.CHECKPOINT).exists():
        return _reopen(experiment, task, optimizer, RunFolder(folder), epoch)
    model = optimizer.start(task.problem.initial_point())
    journal = Journal(folder, experiment, task, model, simulated=False)
    journal.summary.id = secrets.token_hex(8)
    journal.create(model)
    return Opened(
        experiment, optimizer, journal, model, RunClock(), powers_of(experiment), Counter()
    )


def _reopen(
    experiment: Experiment, task: Task, optimizer: Optimizer, stored: RunFolder, epoch: float | None
) -> Opened:
    saved, fresh = load_checkpoint(stored.path), task.problem.initial_point()
    if (saved.x.shape, saved.x.dtype) != (fresh.shape, fresh.dtype):
        raise InputError(
            f"{stored.path} holds a model of {len(saved.x):,} {saved.x.dtype} numbers, and the "
            f"problem now has {len(fresh):,} {fresh.dtype}; restore its code and data"
        )
    model = optimizer.restore(saved.rounds, saved.x, saved.state, saved.mean)
    journal = Journal(stored.path, experiment, task, model, simulated=False)
    journal.summary.id = stored.summary.id
    journal.reopen(model, saved.time)
    clock = RunClock(saved.time, epoch)
    journal.event(Event(clock.now(), "resume", round=saved.rounds))
    used: Counter[int] = Counter()
    for entry in stored.entries():
        used.update(entry.step.counts)
    return Opened(experiment, optimizer, journal, model, clock, stored.powers(), used)
