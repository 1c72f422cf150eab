"""What each worker has given, and what it says about its own speed."""

from collections import Counter
from collections.abc import Container

from rennala_core.coordinator.commands import Step
from rennala_core.folder.records import Event
from rennala_proto import rennala_pb2 as pb
from rennala_server.members.session import Session
from rennala_server.run.clock import RunClock
from rennala_server.run.recorder import Recorder

_SPEED_EVERY = 0.5  # seconds between two `speed` events of a worker


class Accounts:
    def __init__(self, recorder: Recorder, clock: RunClock, throttled: Container[int]) -> None:
        self.totals = recorder.writer.summary.workers  # whose `used` is the recorder's to count
        self.used = Counter({account["id"]: account["used"] for account in self.totals})
        self.recorded: dict[int, pb.Stint] = {}  # each worker's last, of those in the record
        self.efforts: dict[int, pb.Effort] = {}  # each worker's last report
        self.uploads: dict[int, float] = {}  # seconds, as a running average
        # By the worker, or by the server as too late.
        self.dropped = Counter({a["id"]: max(0, a["computed"] - a["used"]) for a in self.totals})
        self.pending: Counter[int] = Counter()  # delivered since the last step
        self._recorder = recorder
        self._clock = clock
        self._throttled = throttled
        self._slow: set[int] = set()
        self._unreported: dict[int, tuple[float, int, float]] = {}  # since when, gradients, seconds

    def settle(self, step: Step) -> None:
        for draws in step.used:
            self.used[draws.worker] += draws.size
            self.pending[draws.worker] -= draws.size
            for last in draws.trail[-1:]:
                self.recorded[draws.worker] = pb.Stint(life=last.life, number=last.number)
        self.dropped.update(self.pending)
        self.pending.clear()

    def note_effort(self, session: Session, effort: pb.Effort) -> None:
        worker, before = session.worker, session.effort
        if (effort.computed, effort.received) <= (before.computed, before.received):
            return  # nothing new, or overtaken by a message on the other stream
        session.effort = self.efforts[worker] = effort
        self.totals[worker]["computed"] += effort.computed - before.computed
        self.dropped[worker] += max(0, effort.dropped - before.dropped)
        now = self._clock.now()
        if effort.received > before.received and session.is_transferring:
            session.moved_at = now
        if worker not in self._throttled:
            since, gradients, busy = self._unreported.get(worker, (now, 0, 0.0))
            gradients += effort.computed - before.computed
            self._unreported[worker] = since, gradients, busy + effort.busy - before.busy
            if now - since >= _SPEED_EVERY:
                self.report_speed(worker)
        elif worker not in self._slow and effort.overdue >= max(3, effort.computed / 2):
            self._slow.add(worker)
            self._say_slow(worker, effort, now)

    def count_received(self, worker: int, size: int) -> None:
        self.totals[worker]["bytes_received"] += size

    def note_upload(self, worker: int, released: float) -> None:
        seconds = max(0.0, self._clock.now() - released)
        self.uploads[worker] = (self.uploads.get(worker, seconds) + seconds) / 2

    def report_speed(self, worker: int) -> None:
        """Log how fast a flat-out worker has been, from which its power is estimated later."""
        now = self._clock.now()
        _, gradients, busy = self._unreported.pop(worker, (now, 0, 0.0))
        if busy > 0:
            self._recorder.event(Event(now, "speed", worker, power=gradients / busy))

    def _say_slow(self, worker: int, effort: pb.Effort, now: float) -> None:
        seconds = effort.busy / effort.computed
        note = (
            f"warning: worker {worker} computes more slowly than its power: a gradient takes "
            f"{seconds * 1000:.3g} ms, so the run will lag behind the prediction"
        )
        self._recorder.notes.add(note)
        self._recorder.event(Event(now, "slow", worker, seconds=seconds))
