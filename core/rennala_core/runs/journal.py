"""Writing a run folder as the run goes.

The logs reach the disk before the checkpoint that follows them, so they always cover it. Resuming
cuts them back to the checkpoint, which leaves each round recorded once.
"""

import logging
import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from rennala_core.folder import files
from rennala_core.folder.entry import Entry
from rennala_core.folder.logs import Logs
from rennala_core.folder.records import Account, Event, Row, Scores, Status, Summary
from rennala_core.folder.tensors import save_checkpoint, save_start
from rennala_core.learning.learner import precision_of
from rennala_core.learning.model import Model
from rennala_core.methods.base import AsyncMethod
from rennala_core.problems.task import Start, Task
from rennala_core.runs.evaluator import Evaluator
from rennala_core.runs.forecast import Forecast, is_predictable
from rennala_core.runs.hindsight import save_hindsight
from rennala_core.runs.notes import Notes
from rennala_core.spec.experiment import Experiment, fault_plans_of, method_of, powers_of
from rennala_core.spec.loading import to_toml
from rennala_core.spec.moving import origin_line

log = logging.getLogger("rennala")

# Seconds to wait for an evaluation: before its row is written; at a time; and after a signal.
_PROMPT, _WAIT, _HURRIED = 0.05, 0.25, 5.0


def has_blown_up(first: float | None, last: float | None) -> bool:
    """A loss can grow for all of a run's rounds without reaching infinity."""
    return first is not None and last is not None and not last <= first + 100 * (abs(first) or 1)


class Journal:
    """Call `create` or `reopen` first, and `close` last. One thread at a time.

    A real run gives its `clock`, and a simulation has none.
    """

    def __init__(
        self,
        folder: Path,
        experiment: Experiment,
        task: Task,
        model: Model,
        clock: Callable[[], float] | None,
    ) -> None:
        self.folder = folder
        self._experiment = experiment
        self._task = task
        simulated = self._simulated = clock is None
        # An asynchronous method is predicted by an ideal simulation, which this run may itself be.
        method, ideal = method_of(experiment), not (experiment.faults or fault_plans_of(experiment))
        asynchronous = isinstance(method, AsyncMethod) and is_predictable(method)
        self._predicts_itself = simulated and ideal and asynchronous
        powers = {} if self._predicts_itself else powers_of(experiment)
        precision = None if simulated else precision_of(experiment, task.problem, model.x)
        self.forecast = Forecast(experiment, powers, precision)
        self.summary = Summary(simulated=simulated)
        self.summary.workers = [
            Account(id=worker, computed=0, used=0, bytes_sent=0, bytes_received=0)
            for worker in range(experiment.size)
        ]
        self.notes = Notes(self.summary.notes)
        self.evaluator = Evaluator(task.problem, clock or (lambda: 0.0))
        self._asked: int | None = None  # the last round that was given to the evaluator
        self._first_loss: float | None = None
        self.reached_target = False
        self._logs = Logs(folder, self.notes.add)
        self._held = ExitStack()

    def create(self, start: Start, model: Model) -> None:
        """`model` is a snapshot, as for a checkpoint."""
        with files.writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            self._held.enter_context(files.locked(self.folder))
            if (self.folder / files.SUMMARY).exists():  # a server died while making it
                files.remove_leftovers(self.folder)
            self.summary.write(self.folder)  # first, so that a half-made folder is known to be ours
            if self._task.encoding:
                encoding = files.to_json(self._task.encoding, indent=2)
                files.replace_text(self.folder / files.ENCODING, encoding + "\n")
            save_start(self.folder, start)
            self._logs.create()
        self._begin()
        self._evaluate(model, 0.0)
        self.checkpoint(model, 0.0)

    def reopen(self, model: Model, time: float) -> None:
        self._held.enter_context(files.locked(self.folder))
        with files.writing(self.folder):
            files.remove_leftovers(self.folder)
            stored = self._logs.reopen(model.rounds)
        for change in stored.power_changes():
            self.forecast.change_power(*change)
        for _ in range(model.rounds):
            expected = self.forecast.next_round()
            self.summary.predicted, self.summary.modelled = expected.predicted, expected.modelled
        self.summary.rounds, self.summary.time = model.rounds, time
        self.summary.metrics = stored.summary.metrics
        self.summary.train_loss = stored.summary.train_loss
        for account, before in zip(self.summary.workers, stored.summary.workers, strict=False):
            account.update(before)
            account["used"] = 0  # the summary may be a checkpoint behind
        for row in stored.rounds:
            self._count(row)
        self.notes.kept[:0] = stored.summary.notes
        if stored.scores:
            self._asked, _, self.summary.metrics = stored.scores[-1]
            self.summary.metrics_round = stored.scores[-1].round
            self._first_loss = stored.scores[0].metrics.get("loss")
        self._begin()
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
        loss = self._evaluate(model, entry.time) if model else None
        counts = entry.step.counts
        row = Row(
            round=entry.step.round,
            time=entry.time,
            predicted=None if predicted == math.inf else predicted,
            gradients=sum(counts.values()),
            counts=counts,
            loss=loss,
            modelled=None if modelled == math.inf else modelled,
            train_loss=entry.train_loss,
            late=entry.step.late,
        )
        self._logs.round(row, entry._replace(ideal=ideal))
        self.summary.train_loss = entry.train_loss
        self._count(row)
        self.summary.rounds, self.summary.time = entry.step.round, entry.time
        self.summary.predicted, self.summary.modelled = row["predicted"], row["modelled"]

    def event(self, event: Event) -> None:
        self._logs.event(event)

    def flush(self) -> None:
        self._collect()
        self._logs.flush()

    def checkpoint(self, model: Model, time: float) -> None:
        self._collect()
        self._logs.flush(to_disk=True)
        save_checkpoint(self.folder, model, time)
        self.summary.write(self.folder)

    def finish(
        self, model: Model, status: Status, reason: str | None, hurried: Callable[[], bool]
    ) -> None:
        """Save the result. The status is written last, so a finished run has all its files."""
        self.checkpoint(model, self.summary.time)
        files.replace(self.folder / files.MODEL, partial(self._task.save, model.result))
        if status != "failed":
            self._evaluate_last(model, hurried)
        self._logs.finish()
        last_loss = self.summary.metrics.get("loss")
        if status == "finished" and has_blown_up(self._first_loss, last_loss):
            reason = "but the loss has blown up; lower step_size"
        if not self._simulated:
            self.summary.hindsight = save_hindsight(self.folder, model.rounds)
        self.mark(status, reason)

    def mark(self, status: Status, reason: str | None) -> None:
        self.summary.status, self.summary.reason = status, reason
        self.summary.write(self.folder)

    def close(self) -> None:
        self.evaluator.close()
        self._logs.close()
        self._held.close()

    def _count(self, row: Row) -> None:
        for worker, count in (*row["counts"].items(), *row["late"].items()):
            self.summary.workers[worker]["used"] += count

    def _begin(self) -> None:
        toml = to_toml(self._experiment, filled=not self._task.problem.has_optimizer)
        files.replace_text(self.folder / files.EXPERIMENT, origin_line(self.folder) + toml)
        for note in self._task.notes:
            self.notes.add(note)
        if self._experiment.tensorboard:
            self._logs.open_tensorboard(self._experiment.size)

    def _evaluate(self, model: Model, time: float) -> float | None:
        """The loss, if it comes soon enough for its row. Otherwise the row gets it at the end."""
        self._collect()
        behind = bool(self.evaluator.waiting)
        if not self._task.evaluates or (behind and self._simulated):  # then it has hung
            return None
        self._asked = model.rounds
        self.evaluator.ask(model.rounds, time, model.result)
        patience = self._experiment.stall_timeout if self._simulated else _PROMPT
        last = self._collect(0.0 if behind else patience)
        return last.metrics.get("loss") if last and last.round == model.rounds else None

    def _collect(self, patience: float = 0.0) -> Scores | None:
        scores, target = None, self._experiment.target_loss
        for scores in self.evaluator.take(patience):
            self.summary.metrics, loss = scores.metrics, scores.metrics.get("loss")
            self.summary.metrics_round = scores.round
            if scores.metrics:
                self._logs.scores(scores)
            if not scores.round:
                self._first_loss = loss
            self.reached_target |= target is not None and loss is not None and loss <= target
        self.notes.collect(self._task.problem)
        return scores

    def _evaluate_last(self, model: Model, hurried: Callable[[], bool]) -> None:
        """Wait for the evaluations that are left, while they get anywhere."""
        evaluator, waited, cut_short = self.evaluator, 0.0, False
        if self._asked != model.rounds:
            self._evaluate(model, self.summary.time)
        while waiting := evaluator.waiting:
            if hurried() and not cut_short and len(waiting) > 2:
                cut_short = True
                evaluator.drop_unbegun()
                evaluator.ask(model.rounds, self.summary.time, model.result)
            limit = max(self._experiment.stall_timeout, 3 * evaluator.cost)
            if waited >= (min(limit, _HURRIED) if hurried() else limit):
                return self.notes.add(
                    f"warning: the evaluation of round {waiting[0]} had not returned "
                    f"{waited:.0f} s after the end, so the metrics are of an earlier round"
                    + "; to wait longer, raise stall_timeout"
                    * (not hurried())
                )
            if waited == 1 or (waited and waited % 30 == 0):
                log.info(
                    "the model is saved; waiting for the evaluation of round %d, and %d more",
                    *(waiting[0], len(waiting) - 1),
                )
            self._collect(_WAIT)
            waited = waited + _WAIT if evaluator.waiting[:1] == waiting[:1] else 0.0
        return None
