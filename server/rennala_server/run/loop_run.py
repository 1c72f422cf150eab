"""The state of a run whose steps are taken by a script's own loop. The server holds no model."""

import secrets
import time
from contextlib import closing
from functools import partial
from pathlib import Path

from rennala_core.coordinator.commands import Draws, Step
from rennala_core.folder import files
from rennala_core.folder.logs import Logs
from rennala_core.folder.reader import RunFolder
from rennala_core.folder.records import Entry, Event, Row
from rennala_core.folder.summary import Account, Status, Summary
from rennala_core.runs.notes import Notes
from rennala_core.spec.cluster import powers_of
from rennala_core.spec.experiment import Experiment
from rennala_core.spec.loading import to_toml
from rennala_core.spec.relocation import origin_line
from rennala_proto import rennala_pb2 as pb
from rennala_server.run.base import BaseRun, Standing
from rennala_server.run.clock import RunClock
from rennala_server.run.write_queue import WriteQueue


class LoopRun(BaseRun):
    """Keeps the run's folder, in which a round is one call of the script's `backward`.

    The summary serves as the checkpoint. A restarted server cuts the logs back to the summary's
    round, and the script's process sends the later steps again.
    """

    def __init__(self, experiment: Experiment, folder: Path, epoch: float | None) -> None:
        stored = RunFolder(folder) if (folder / files.SUMMARY).exists() else None
        summary = stored.summary if stored else Summary(id=secrets.token_hex(8))
        powers = stored.powers() if stored else powers_of(experiment)
        clock = RunClock(summary.time, epoch)
        super().__init__(experiment, folder, summary, Notes(summary.notes), clock, powers)
        self.present: set[int] = set()
        self.steps_heard = summary.rounds
        self.steps_saved = summary.rounds
        self._saved_at = time.monotonic()
        self._logs = Logs(folder, self.notes.add)
        with files.writing(folder):
            if stored:
                files.remove_leftovers(folder)
                self._logs.reopen(summary.rounds, scored=0)
                self._logs.event(Event(clock.now(), "resume", round=summary.rounds))
            else:
                self._create()
        if experiment.tensorboard:
            self._logs.open_tensorboard(experiment.size)
        self.recorder = WriteQueue(self._flush, self.outcome.fail_from_thread)

    def standing(self) -> Standing:
        """Only the script knows how many steps are still to come."""
        has_started = self.clock.epoch is not None
        return Standing(has_started, self.steps_heard, self.steps_heard, self.present, [])

    def write_event(self, event: Event) -> None:
        self._logs.event(event)

    def add_step(self, reported: pb.ScriptSteps.Step) -> Step | None:
        """Queues a step for the logs. Returns None if it is there already."""
        if reported.number <= self.steps_heard:
            return None
        number = self.steps_heard = reported.number
        used = (Draws(each.worker, number, each.first, each.size) for each in reported.shares)
        step = Step(number, tuple(used), weights={})
        self.recorder.add(partial(self._write_step, step, reported))
        return step

    def finish(self, status: Status, reason: str | None) -> None:
        """Writes what is left, and then the status."""
        self.recorder.close()
        with closing(self._logs):
            if self.recorder.error:
                status, reason = "failed", str(self.recorder.error)
            else:
                self._logs.finish()
            self.summary.status = status
            self.summary.reason = reason
            self.summary.write(self.folder)

    def _create(self) -> None:
        """The summary comes last, because a restarted server takes it to mean a whole folder."""
        self.folder.mkdir(parents=True, exist_ok=True)
        self.summary.workers = list(map(Account.new, range(self.experiment.size)))
        self._logs.create()
        toml = to_toml(self.experiment, filled=False)
        files.replace_text(self.folder / files.EXPERIMENT, origin_line(self.folder) + toml)
        self.summary.reserve_room(self.folder)
        self.summary.write(self.folder)

    def _write_step(self, step: Step, reported: pb.ScriptSteps.Step) -> None:
        row = Row(
            round=step.round,
            time=reported.time,
            predicted=None,
            gradients=sum(step.counts.values()),
            counts=step.counts,
            loss=None,
            modelled=None,
            train_loss=reported.loss,
            late={},
            batch_size=reported.pieces,
            step_size=None,
            epoch=None,
            staleness=0,
        )
        self._logs.round(row, Entry(reported.time, step, fingerprint=[]))
        self.summary.rounds = step.round
        self.summary.time = reported.time
        self.summary.train_loss = reported.loss
        for worker, count in step.counts.items():
            account = self.summary.workers[worker]
            account.used += count
            account.computed = max(account.computed, account.used)  # the script reports no effort
        self.summary.workers[0].add_seconds(busy=reported.own_seconds)
        for share in reported.shares:
            self.summary.workers[share.worker].add_seconds(used=share.seconds)

    def _flush(self) -> None:
        is_due = time.monotonic() >= self._saved_at + self.experiment.checkpoint_every
        is_due = is_due and self.summary.rounds > self.steps_saved
        self._logs.flush(to_disk=is_due)
        if is_due:
            self.summary.write(self.folder)
            self.steps_saved = self.summary.rounds
            self._saved_at = time.monotonic()
