"""Writes a run folder as the run goes, for the real server and for the simulator.

The logs reach the disk before the checkpoint that follows them, so they always cover it. Resuming
cuts the logs back to the checkpoint, which leaves each round recorded once.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path

from rennala_core.codecs import codec_for
from rennala_core.errors import InputError, RunError
from rennala_core.folder import files
from rennala_core.folder.logs import Logs
from rennala_core.folder.reader import RunFolder
from rennala_core.folder.records import Delays, Entry, Event, Row, Spent
from rennala_core.folder.summary import Account, Status, Summary
from rennala_core.folder.tensors import Unscored, save_checkpoint, save_start
from rennala_core.learning.learner import Stepped
from rennala_core.learning.model import Model
from rennala_core.methods.base import Method
from rennala_core.problems.task import Start, Task
from rennala_core.runs.best_model import BestModel
from rennala_core.runs.choice_notes import ChoiceNotes
from rennala_core.runs.estimated_powers import save_hindsight
from rennala_core.runs.evaluations import Evaluations
from rennala_core.runs.evaluator import Evaluator
from rennala_core.runs.expected_times import ExpectedTimes, dry_runs_of, is_predictable
from rennala_core.runs.notes import Notes
from rennala_core.runs.replay_file import save_replay_file
from rennala_core.spec.cluster import powers_of
from rennala_core.spec.experiment import Experiment, has_free_network, method_of, traits_of
from rennala_core.spec.loading import to_toml
from rennala_core.spec.relocation import origin_line
from rennala_core.spec.trace_powers import notes_on_traces


class RunWriter:
    """Logs each round, has models evaluated, and saves the checkpoints and the result.

    Call `create` or `reopen` first, and `close` last, from one thread at a time. The caller must
    hold the folder's lock.

    A real run gives its `clock`, and a simulation gives None. `server_faults` says whether the
    experiment's kills and freezes of the server will happen, so that they should be modelled.
    """

    def __init__(
        self,
        folder: Path,
        experiment: Experiment,
        task: Task,
        model: Model,
        clock: Callable[[], float] | None,
        server_faults: bool = True,
    ) -> None:
        self.folder = folder
        self.experiment = experiment
        self.task = task
        simulated = self._simulated = clock is None
        # A method with no common rounds is predicted by simulating it with no links or faults. If
        # this run is that very simulation, its own times are the prediction.
        method = method_of(experiment)
        ideal = has_free_network(experiment)
        asynchronous = not isinstance(method, Method) and is_predictable(experiment)
        self._predicts_itself = simulated and ideal and asynchronous
        powers = {} if self._predicts_itself else powers_of(experiment)
        codec = None
        if not simulated:
            codec = codec_for(experiment.exchange, experiment.seed, model.x, task.problem)
        applied = [f for f in experiment.faults if server_faults or not f.strikes_server_process]
        modelled = experiment.model_copy(update={"faults": applied})
        self.expected_times = ExpectedTimes(modelled, powers, codec, dry_runs_of(task, model.x))
        self.summary = Summary(simulated=simulated)
        self.summary.workers = list(map(Account.new, range(experiment.size)))
        self.notes = Notes(self.summary.notes)
        self._logs = Logs(folder, self.notes.add)
        evaluator = Evaluator(task.problem, clock or (lambda: 0.0))
        best = experiment.best
        self._best = BestModel(best, task, folder, self.summary) if best else None
        self.evaluations = Evaluations(
            experiment, task, evaluator, self.summary, self._logs, self.notes, self._best
        )
        has_size = traits_of(experiment).reports_batch_size and isinstance(method, Method)
        self._batch_size = experiment.method.batch_size if has_size else None
        self._choices = ChoiceNotes(experiment, self.notes)
        self.missed = 0  # batches that the run's epochs have ended without
        self.gradients = 0  # that the rounds so far have counted

    def create(self, start: Start, model: Model, run_id: str | None = None) -> None:
        """Makes a new run's folder, with a first checkpoint of `model`, which is a snapshot."""
        self.summary.id = run_id
        with files.writing(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            if (self.folder / files.SUMMARY).exists():  # a server died while making it
                files.remove_leftovers(self.folder)
            self.summary.write(self.folder)  # first, so that a half-made folder is known to be ours
            if self.task.encoding:
                encoding = files.to_json(self.task.encoding, indent=2)
                files.replace_text(self.folder / files.ENCODING, encoding + "\n")
            save_start(self.folder, start)
            self._logs.create()
        self._begin()
        self.evaluations.evaluate(model, 0.0)
        self.checkpoint(model, 0.0)

    def reopen(
        self, model: Model, time: float, unscored: list[Unscored], missed: int, now: float
    ) -> None:
        """Resumes a stored run from its checkpoint at `time`, and rebuilds the summary.

        `now` is later than `time` if the run's clock has kept going while the server was down.
        """
        self.missed = missed
        # The logs keep their evaluations up to this round. Those of `unscored` are made again.
        scored = unscored[0].round - 1 if unscored else model.rounds
        with files.writing(self.folder):
            files.remove_leftovers(self.folder)
            stored = self._logs.reopen(model.rounds, scored)
        self.summary.id = stored.summary.id
        for change in stored.power_changes():
            self.expected_times.change_power(*change)
        resume = Event(now, "resume", round=model.rounds)
        self._logs.event(resume)
        self.expected_times.restore([*stored.events, resume])
        for step in islice(stored.planned_steps(), model.rounds):
            expected = self.expected_times.next_round(step=step)
            self.summary.predicted = expected.predicted
            self.summary.modelled = expected.modelled
        self.summary.rounds = model.rounds
        self.summary.time = time
        self.summary.metrics = stored.summary.metrics
        self.summary.train_loss = stored.summary.train_loss
        for account, before in zip(self.summary.workers, stored.summary.workers, strict=False):
            # `used` is counted again from the rows, since the summary may be a checkpoint behind.
            account.computed = before.computed
            account.bytes_sent = before.bytes_sent
            account.bytes_received = before.bytes_received
            account.busy_seconds = before.busy_seconds
            account.used_seconds = before.used_seconds
        for row in stored.rounds:
            self._count(row)
        self.notes.kept[:0] = stored.summary.notes
        self.evaluations.restore(stored.scores, unscored)
        self._begin()
        self.summary.write(self.folder)

    def record(
        self,
        time: float,
        stepped: Stepped,
        delays: Delays,
        spent: Spent | None,
        model: Model | None,
    ) -> None:
        """Logs a round, and evaluates its model if that is given."""
        entry = Entry(time, stepped.step, stepped.fingerprint, delays, spent=spent)
        plan = stepped.step.plan
        predicted, modelled, ideal = self.expected_times.next_round(self.summary.time, entry.step)
        predicted = entry.time if self._predicts_itself else predicted
        modelled = entry.time if self._simulated else modelled
        loss = self.evaluations.evaluate(model, entry.time) if model else None
        counts = entry.step.counts
        row = Row(
            round=entry.step.round,
            time=entry.time,
            predicted=None if predicted == math.inf else predicted,
            gradients=sum(counts.values()),
            counts=counts,
            loss=loss,
            modelled=None if modelled == math.inf else modelled,
            train_loss=stepped.train_loss,
            late=entry.step.late,
            batch_size=plan.batch_size if plan else self._batch_size,
            step_size=stepped.step_size,
            epoch=stepped.epoch,
            staleness=entry.step.staleness,
        )
        self._logs.round(row, entry._replace(ideal=ideal))
        self._choices.consider(entry.step)
        self.summary.train_loss = stepped.train_loss
        if stepped.skipped:
            self.notes.count("warning: skipped gradients that were not finite: {}", stepped.skipped)
        self.missed = stepped.missed
        self._count(row)
        self.summary.rounds = entry.step.round
        self.summary.time = entry.time
        self.summary.predicted = row["predicted"]
        self.summary.modelled = row["modelled"]

    def event(self, event: Event) -> None:
        self._logs.event(event)
        self.expected_times.observe(event)

    def flush(self) -> None:
        """Makes the logs visible to readers, without waiting for the disk."""
        self.evaluations.collect()
        self._logs.flush()

    def checkpoint(self, model: Model, time: float) -> None:
        """Saves all that a resume needs. `model` is a snapshot."""
        self.evaluations.collect()
        self._logs.flush(to_disk=True)
        if self._best:
            self._best.save()
        save_checkpoint(self.folder, model, time, self.evaluations.unscored)
        self.summary.write(self.folder)

    def finish(
        self,
        model: Model,
        status: Status,
        reason: str | None,
        hurried: Callable[[], bool],
        is_spoilt: bool,
    ) -> None:
        """Saves the result. The status is written last, so that a finished run has all its files.

        The status becomes "failed" if the best model is unknown, batches are missing, or the export
        fails. `hurried` says whether the user is waiting for the run to stop. If the optimizer's
        state `is_spoilt`, no new checkpoint is written.
        """
        if not is_spoilt:
            self.checkpoint(model, self.summary.time)
        files.replace(self.folder / files.MODEL, partial(self.task.save, model.result))
        # Whether the checkpoint holds older models too, whose evaluations have not returned.
        holds_models = any(each.round < model.rounds for each in self.evaluations.unscored)
        is_scored = status != "failed" and self.evaluations.finish(model, hurried)
        if is_scored and holds_models and not is_spoilt:
            self.checkpoint(model, self.summary.time)  # again, without the models now evaluated
        self._logs.finish()
        if self._best:
            self._best.save()
        if status == "finished" and (unknown := self.evaluations.why_best_is_unknown):
            status, reason = "failed", unknown
        if status == "finished" and self.missed:
            status = "failed"
            reason = (
                f"its epochs lack {self.missed:,} batches, which no worker finished although they "
                f"were dealt again and again; the model without them is in {files.MODEL}"
            )
        if status in ("finished", "stopped") and (failure := self._export()):
            status, reason = "failed", failure
        if status == "finished" and self.evaluations.has_blown_up:
            reason = "but the loss has blown up; lower step_size"
        if not self._simulated and model.rounds:
            stored = RunFolder(self.folder)
            self.summary.hindsight = save_hindsight(stored, model.rounds)
            save_replay_file(stored)
        self.mark(status, reason)

    def mark(self, status: Status, reason: str | None) -> None:
        """Writes the summary with a new status."""
        self.summary.status = status
        self.summary.reason = reason
        self.summary.write(self.folder)

    def mark_failed(self, error: Exception) -> None:
        """Records an error that has left the run unsaved, if it can. The last checkpoint stands."""
        with suppress(RunError):
            self.mark("failed", str(error) or repr(error))

    def close(self) -> None:
        self.evaluations.evaluator.close()
        self._logs.close()

    def _export(self) -> str | None:
        """Lets the factory's `save` write the result. Returns why that failed, if it did."""
        model = self.folder / (files.BEST if self.summary.best else files.MODEL)
        try:
            self.task.problem.export_folder(model, self.folder / files.EXPORT)
        except (InputError, OSError) as error:
            return f"the model is in {model.name}, and --resume tries its export again: {error}"
        return None

    def _count(self, row: Row) -> None:
        """Adds a round's gradients to the totals of the run and of each worker."""
        self.gradients += row["gradients"]
        for worker, count in (*row["counts"].items(), *row["late"].items()):
            self.summary.workers[worker].used += count

    def _begin(self) -> None:
        """Does what a new run and a resumed run both need before their first round."""
        self.summary.reserve_room(self.folder)
        # Defaults such as `step_size` are left out beside a factory's optimizer, which replaces
        # them.
        toml = to_toml(self.experiment, filled=not self.task.problem.has_optimizer)
        files.replace_text(self.folder / files.EXPERIMENT, origin_line(self.folder) + toml)
        for note in [*self.task.notes, *notes_on_traces(self.experiment)]:
            self.notes.add(note)
        if self.experiment.tensorboard:
            self._logs.open_tensorboard(self.experiment.size)
