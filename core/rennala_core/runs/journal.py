"""Writing a run folder as the run goes.

The logs reach the disk before the checkpoint that follows them, so they always cover it. Resuming
cuts them back to the checkpoint, which leaves each round recorded once.
"""

import math
import os
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from rennala_core.errors import InputError
from rennala_core.folder import files
from rennala_core.folder.entry import Entry
from rennala_core.folder.reader import RunFolder
from rennala_core.folder.records import COLUMNS, Event, Row, Status, Summary, row_to_line
from rennala_core.folder.tensors import save_checkpoint, save_tensors
from rennala_core.learning.model import Model
from rennala_core.methods.base import AsyncMethod
from rennala_core.problems.task import Task
from rennala_core.runs.forecast import Forecast, is_predictable
from rennala_core.runs.hindsight import save_hindsight
from rennala_core.spec.experiment import Experiment, fault_plans_of, method_of, powers_of
from rennala_core.spec.loading import to_toml


def has_blown_up(first: float | None, last: float | None) -> bool:
    """A loss can grow for all of a run's rounds without reaching infinity."""
    return first is not None and last is not None and not last <= first + 100 * (abs(first) or 1)


class Journal:
    """Call `create` or `reopen` first, and `close` last. One thread at a time."""

    def __init__(
        self, folder: Path, experiment: Experiment, task: Task, model: Model, simulated: bool
    ) -> None:
        self.folder = folder
        self._experiment = experiment
        self._task = task
        self._simulated = simulated
        # An asynchronous method is predicted by an ideal simulation, which this run may itself be.
        method, ideal = method_of(experiment), not (experiment.faults or fault_plans_of(experiment))
        asynchronous = isinstance(method, AsyncMethod) and is_predictable(method)
        self._predicts_itself = simulated and ideal and asynchronous
        powers = {} if self._predicts_itself else powers_of(experiment)
        self.forecast = Forecast(experiment, powers, None if simulated else model.x)
        self.summary = Summary(simulated=simulated, notes=list(task.notes))
        self._evaluated: int | None = None  # the round that the metrics are of
        self._first_loss: float | None = None
        self._opened = ExitStack()
        self._logs: dict[str, IO[str]] = {}

    def create(self, model: Model) -> None:
        # This comes first, so that a faulty evaluate() fails before there is a folder.
        self._first_loss = self._evaluate(model).get("loss")
        with files.writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            self._lock()
            self.summary.write(self.folder)  # first, so that a half-made folder is known to be ours
            files.replace_text(self.folder / files.EXPERIMENT, to_toml(self._experiment))
            if self._task.encoding:
                encoding = files.to_json(self._task.encoding, indent=2)
                files.replace_text(self.folder / files.ENCODING, encoding + "\n")
            save_tensors(self.folder / files.START, {"x": model.x})
            self._open_logs("w")
            self._logs[files.ROUNDS].write(",".join(COLUMNS) + "\n")
        self.checkpoint(model, 0.0)

    def reopen(self, model: Model, time: float) -> None:
        self._lock()
        for name, lines in (files.ROUNDS, model.rounds + 1), (files.RECORD, model.rounds):
            if files.keep_lines(self.folder / name, lines) < lines:
                raise InputError(
                    f"{self.folder / name} ends before the checkpoint's round, {model.rounds}, "
                    "so it has been cut or edited; restore it, or start a new run"
                )
        files.keep_lines(self.folder / files.EVENTS)
        stored = RunFolder(self.folder)
        for change in stored.power_changes():
            self.forecast.change_power(*change)
        for _ in range(model.rounds):
            expected = self.forecast.next_round()
            self.summary.predicted, self.summary.modelled = expected.predicted, expected.modelled
        self.summary.rounds, self.summary.time = model.rounds, time
        self.summary.metrics, self.summary.notes = stored.summary.metrics, stored.summary.notes
        with files.writing(self.folder):
            files.replace_text(self.folder / files.EXPERIMENT, to_toml(self._experiment))
            self._open_logs("a")
        self.summary.write(self.folder)

    def wants_loss(self, round: int) -> bool:
        """By default each of the first 200 rounds, and then rounds about 1% apart."""
        every = self._experiment.evaluate_every or max(1, round // 100)
        return round % every == 0 or round == self._experiment.rounds

    def record(self, entry: Entry, model: Model | None) -> None:
        """Log a round, and evaluate its model if that is given."""
        predicted, modelled, ideal = self.forecast.next_round(self.summary.time)
        predicted = entry.time if self._predicts_itself else predicted
        modelled = entry.time if self._simulated else modelled
        loss = self._evaluate(model).get("loss") if model else None
        counts = entry.step.counts
        row = Row(
            round=entry.step.round,
            time=entry.time,
            predicted=None if predicted == math.inf else predicted,
            gradients=sum(counts.values()),
            counts=counts,
            loss=loss,
            modelled=None if modelled == math.inf else modelled,
        )
        self._write(files.ROUNDS, row_to_line(row))
        self._write(files.RECORD, entry._replace(ideal=ideal).to_line())
        self.summary.rounds, self.summary.time = entry.step.round, entry.time
        self.summary.predicted, self.summary.modelled = row["predicted"], row["modelled"]

    def event(self, event: Event) -> None:
        self._write(files.EVENTS, event.to_line())

    @property
    def reached_target(self) -> bool:
        target, loss = self._experiment.target_loss, self.summary.metrics.get("loss")
        return target is not None and loss is not None and loss <= target

    def flush(self) -> None:
        with files.writing(self.folder):
            for log in self._logs.values():
                log.flush()

    def checkpoint(self, model: Model, time: float) -> None:
        self.flush()
        with files.writing(self.folder):
            for log in self._logs.values():
                os.fsync(log.fileno())
        save_checkpoint(self.folder, model, time)
        self.summary.write(self.folder)

    def finish(self, model: Model, status: Status, reason: str | None) -> None:
        """Save the result. The status is written last, so a finished run has all its files."""
        self.checkpoint(model, self.summary.time)
        files.replace(self.folder / files.MODEL, partial(self._task.save, model.result))
        if self._evaluated != model.rounds and status != "failed":
            self._evaluate(model)
        if status == "finished" and has_blown_up(
            self._first_loss, self.summary.metrics.get("loss")
        ):
            reason = "but the loss has blown up; lower step_size"
        if not self._simulated:
            self.summary.hindsight = save_hindsight(self.folder, model.rounds)
        self.mark(status, reason)

    def mark(self, status: Status, reason: str | None) -> None:
        self.summary.status, self.summary.reason = status, reason
        self.summary.write(self.folder)

    def close(self) -> None:
        with suppress(OSError):  # all that matters was flushed, or its failure reported
            self._opened.close()

    def _evaluate(self, model: Model) -> dict[str, float]:
        with np.errstate(all="ignore"):
            metrics = self.summary.metrics = self._task.problem.evaluate(model.result)
        self._evaluated = model.rounds
        return metrics

    def _lock(self) -> None:
        self._opened.callback(os.close, files.lock(self.folder))

    def _open_logs(self, mode: str) -> None:
        for name in files.ROUNDS, files.RECORD, files.EVENTS:
            if mode == "w":
                (self.folder / name).write_bytes(b"")
            # Events go out a line at a time, because a launcher appends the server's faults.
            log = (self.folder / name).open("a", 1 if name == files.EVENTS else -1, "utf-8")
            self._logs[name] = self._opened.enter_context(log)

    def _write(self, name: str, line: str) -> None:
        with files.writing(self.folder):
            self._logs[name].write(line)
