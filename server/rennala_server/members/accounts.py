"""Counts each worker's gradients and bytes, and keeps what it reports about its own speed."""

from collections import Counter
from dataclasses import dataclass

from rennala_core import limits
from rennala_core.coordinator.commands import Step
from rennala_core.coordinator.used_seconds import UsedSeconds
from rennala_core.folder.records import Spent
from rennala_proto import rennala_pb2 as pb
from rennala_server.members.session import Session
from rennala_server.run.base import BaseRun

_SPEED_EVERY = 0.5  # seconds between two `speed` events of a worker


@dataclass
class _UnreportedWork:
    """What an unthrottled worker has computed since its last `speed` event."""

    since: float  # on the run's clock
    gradients: int = 0
    busy: float = 0.0  # seconds


class Accounts:
    """The figures for each rank, which outlast a worker's sessions.

    A gradient is *used* if a step includes it, and *dropped* if it was computed for nothing. An
    *effort* is a worker's own report of its totals since it connected.
    """

    def __init__(self, run: BaseRun) -> None:
        self.totals = run.summary.workers  # the recorder counts their `used`, a little later
        self.used = Counter({account.id: account.used for account in self.totals})
        self.efforts: dict[int, pb.Effort] = {}  # each worker's last report
        self.uploads: dict[int, float] = {}  # seconds for an upload, as a running average
        # Dropped by the worker, or by the server because their round was over.
        self.dropped = Counter({a.id: max(0, a.computed - a.used) for a in self.totals})
        self._pending: Counter[int] = Counter()  # delivered since the last step
        self.last_heard: dict[int, float] = {}  # of workers that left, on the monotonic clock
        self.interrupted: set[int] = set()  # workers that lost time to a fault or a silence
        self._run = run
        self._slow: set[int] = set()  # workers that have been warned about
        self._unreported: dict[int, _UnreportedWork] = {}
        self._used_seconds = UsedSeconds()
        self._has_seconds = all(each.busy_seconds is not None for each in self.totals)
        self._busy_seconds = sum(each.busy_seconds or 0.0 for each in self.totals)
        self._bytes = sum(each.bytes_sent + each.bytes_received for each in self.totals)

    @property
    def spent(self) -> Spent | None:
        return Spent(self._busy_seconds, self._bytes) if self._has_seconds else None

    def settle(self, step: Step) -> None:
        """Counts a step's gradients as used, and the round's other deliveries as dropped."""
        self.count_used(step)
        for draws in step.used:
            self._pending[draws.worker] -= draws.size
        self.dropped.update(self._pending)
        self._pending.clear()
        for worker, seconds in self._used_seconds.settle(step).items():
            self.totals[worker].add_seconds(used=seconds)

    def count_used(self, step: Step) -> None:
        for draws in step.used:
            self.used[draws.worker] += draws.size

    def note_effort(self, session: Session, effort: pb.Effort) -> None:
        """Takes in a worker's report. Warns once if the worker cannot keep up with its power."""
        worker = session.worker
        now = self._run.clock.now()
        if (before := session.effort_reported(effort, now)) is None:
            return
        self.efforts[worker] = effort
        self.totals[worker].computed += max(0, effort.finished - before.finished)
        busy = _sound(effort.working - before.working)
        self.totals[worker].add_seconds(busy=busy)
        self._busy_seconds += busy
        self.dropped[worker] += max(0, effort.dropped - before.dropped)
        if worker not in self._run.powers:  # it is unthrottled, so measure its speed
            work = self._unreported.get(worker)
            if work is None:
                work = self._unreported[worker] = _UnreportedWork(since=now)
            work.gradients += effort.computed - before.computed
            work.busy += effort.busy - before.busy
            if now - work.since >= _SPEED_EVERY:
                self.report_speed(worker)
        elif worker not in self._slow and effort.overdue >= max(3, effort.computed / 2):
            # At least half of its gradients took longer than its power allows.
            self._slow.add(worker)
            self._say_slow(worker, effort)

    def count_delivered(self, worker: int, gradients: int, seconds: float) -> None:
        """Counts gradients that have arrived. Those that the next step leaves out are dropped."""
        self._pending[worker] += gradients
        self._used_seconds.delivered(worker, gradients, _sound(seconds))

    def count_dropped(self, worker: int, gradients: int) -> None:
        self.dropped[worker] += gradients

    def count_sent(self, worker: int, size: int) -> None:
        """Counts bytes of tensors that the worker has sent to the server."""
        self.totals[worker].bytes_sent += size
        self._bytes += size

    def count_received(self, worker: int, size: int) -> None:
        """Counts bytes of tensors that the server has sent to the worker."""
        self.totals[worker].bytes_received += size
        self._bytes += size

    def note_upload(self, worker: int, released: float) -> None:
        """Times an upload that has just arrived, from the release of its last gradient."""
        seconds = max(0.0, self._run.clock.now() - released)
        self.uploads[worker] = (self.uploads.get(worker, seconds) + seconds) / 2

    def note_interruption(self, worker: int) -> None:
        """Notes that the worker has lost time to a fault or a silence, and not to a slow link."""
        self.interrupted.add(worker)

    def note_departure(self, session: Session) -> None:
        self.last_heard[session.worker] = session.last_heard

    def report_speed(self, worker: int) -> None:
        """Logs how fast an unthrottled worker has been. Its power is later estimated from this."""
        work = self._unreported.pop(worker, None)
        if work and work.busy > 0:
            self._run.log("speed", worker, power=work.gradients / work.busy)

    def _say_slow(self, worker: int, effort: pb.Effort) -> None:
        seconds = effort.busy / effort.computed
        note = (
            f"warning: worker {worker} computes more slowly than its power: a gradient takes "
            f"{seconds * 1000:.3g} ms, so the run will lag behind the prediction"
        )
        self._run.notes.add(note)
        self._run.log("slow", worker, seconds=seconds)


def _sound(seconds: float) -> float:
    """Returns seconds that a worker has reported, or 0 if they cannot be true."""
    return seconds if 0 <= seconds < limits.SECONDS else 0.0
