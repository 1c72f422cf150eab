"""The worker's side of the protocol, as a state machine: an event goes in, and commands come out.

The real worker and the simulator both drive it. It does no I/O and sees no tensor, and the events
that need the time are given it. These are its rules.

1. A new job stops the old job as soon as the new point begins to arrive.
2. Where local steps may join a later round, the old job goes on until the new point is whole. Its
   steps are then set aside. They are kept until another job is set aside, or until newer steps have
   been delivered. In such a run, each request is answered at once, if only with "nothing".
3. Single gradients go up whenever the link is free. A sum is only announced, and goes up when the
   server asks for it. A job with a `speculation` sends its sum unasked at the predicted count.
4. A job that `may_sum` switches from single gradients to a sum when its link cannot keep up.
5. Announcements are spaced so that they do not fill a thin link. A job with a `speculation`
   announces nothing until the round has lasted as long as predicted.
6. A failure is reported after the gradients that came before it, so that none of them is lost.
7. When the connection breaks, the job goes on as an orphan. If the first job on the next connection
   asks for exactly the gradients that the orphan has yet to send, the orphan becomes that job.
8. Under overlap, the same job comes again with each point. The worker moves to the newest point
   between two gradients, and never stops.
9. Local steps are logged, and each delivery carries the log. The optimizer restarts with a job if
   its state is spoilt or its log is full, and under overlap with every new job.
"""

import math
from typing import Generic, Protocol

from rennala_core.coordinator.commands import Job, Recorded, Segment
from rennala_core.network.flow import Pace
from rennala_core.spec.exchange import Exchange
from rennala_core.worker.commands import (
    Announce,
    Begin,
    CancelReply,
    Command,
    Deliver,
    Fail,
    KeepSum,
    Move,
    P,
    RestartOptimizer,
    RetryRelease,
    Stop,
    WakeAt,
)
from rennala_core.worker.step_log import StepLog

_SLOW_UPLOAD = 0.02  # seconds for one gradient, above which a sum is worth a request


class Uplink(Protocol):
    """What the state machine needs to know of its link to the server. `Window` provides it."""

    @property
    def announcement_gap(self) -> float: ...

    def rows_at_once(self, row: int) -> int: ...

    def pace(self, gradient: float, row: int) -> Pace | None: ...


class WorkerState(Generic[P]):
    """One worker's state. It outlasts a connection, but not a restart of the server.

    `life` numbers the worker's first local optimizer, and later ones count up from it. No earlier
    worker of the same rank may have used these numbers.
    """

    def __init__(self, exchange: Exchange, life: int = 0) -> None:
        self.current: P | None = None
        self.step_log = StepLog(life)
        self.computed = 0  # gradients in all. Each is delivered, dropped or still held
        self.delivered = 0
        self.dropped = 0
        self._has_local_steps = exchange.has_local_steps
        self._allows_late = exchange.lateness > 0
        self._overlap = exchange.overlap
        self._uplink: Uplink | None = None  # None stands for a link that costs nothing
        self._set_aside: P | None = None
        self._is_orphan = False  # the current job came on a connection that has broken
        self._owed = 0  # the job of a request that must be answered, or 0
        self._silent_until: float | None = None  # nothing is announced until this wake-up
        self._cancelled_through = 0  # every job up to this id is cancelled
        self._last_released = 0  # the last job's count, as a guess at this job's
        self._last_cancelled = (0, CancelReply())  # the job, and what it lost

    # Events from the server

    def connected(self, uplink: Uplink) -> None:
        """A new connection has been made. A job from the last connection becomes an orphan."""
        self._uplink = uplink
        self._owed = 0
        self._silent_until = None
        self._is_orphan = self.current is not None
        self._drop_set_aside()

    def point_coming(self, job: Job) -> list[Command[P]]:
        """A job's header has arrived, and its point is still on the way."""
        orphan = self.current if self._is_orphan else None
        self._is_orphan = False
        if orphan and not orphan.error and self._is_rest_of(job, orphan):  # rule 7
            orphan.job = orphan.job._replace(id=job.id)
            orphan.announced = 0
            orphan.asked = False
        elif orphan or not self._allows_late:
            return self._stop_through(job.id - 1)  # rule 1: ids only grow, so this is every old job
        return []

    def point_arrived(self, new: P) -> list[Command[P]]:
        """A job's point has arrived whole."""
        old = self.current
        if self._overlap and old and old.job.id == new.job.id:
            old.next_point = new
            return []
        if new.job.id <= max(self._cancelled_through, old.job.id if old else 0):
            return []  # the job is already cancelled, or an orphan has already become this job
        self._drop_set_aside()
        commands = self._make_way(old) if old else []
        self.current = new
        if self._overlap:
            new.next_point = new  # so that `before_gradient` opens the job's first segment
        commands.append(Begin(new))
        if new.speculation:
            commands += self._stay_silent(new.began + new.speculation.seconds)
        elif self._silent_until is not None and not self._announcement_gap:
            self._silent_until = None  # the silence was for the old job's speculation
        return commands

    def asked(self, job: int, recorded: Recorded | None, rest_until: float = 0.0) -> None:
        """The server asks for a job's sum, and says how much of the step log it has recorded.

        The round is about to end, so a real worker may leave its cores idle until `rest_until`.
        """
        if recorded:
            self.step_log.trim(recorded)
        self._owed = job if self._allows_late else 0
        for each in self._known_jobs():
            if each.job.id == job:
                # Under rule 2, a job with no steps answers "nothing", and does not wait for a step.
                each.asked = each.holds > 0 or not self._allows_late
                each.rest_until = max(each.rest_until, rest_until)

    def cancelled(self, through: int) -> list[Command[P]]:
        """The server cancels every job up to `through`. The last command is the answer.

        The answer says what that job lost, even if the next point has already stopped the job.
        """
        stop = self._stop_through(through)
        job, lost = self._last_cancelled
        return [*stop, lost if stop or job == through else CancelReply()]

    # Events from the computation

    def started(self, progress: P, *, is_spoilt: bool = False) -> list[Command[P]]:
        """The driver takes up a job. `is_spoilt` says that the optimizer's state is unusable."""
        if not self._has_local_steps:
            return []
        log = self.step_log
        restarts = is_spoilt or log.is_full or (self._overlap and bool(log.segments))
        if restarts:
            self.step_log = StepLog(log.life + 1)
        progress.step_log = self.step_log
        return [RestartOptimizer()] if restarts else []

    def before_gradient(self, progress: P) -> list[Command[P]]:
        """The driver is about to compute the job's next gradient."""
        if (to := progress.next_point) is None:
            return []
        progress.next_point = None
        progress.at = to.job
        assert progress.step_log is not None, "overlap implies local steps"
        first = progress.job.first + progress.computed
        progress.step_log.begin_segment(to.job.round, first, held=to.job.first)
        return [Move(progress, to)]

    def finished(self, progress: P) -> None:
        """A gradient has been computed, perhaps for a job that was stopped meanwhile."""
        progress.computed += 1
        self.computed += 1
        if progress is not self.current:
            self.dropped += 1

    def released(self, progress: P, now: float, unstepped: int = 0) -> list[Command[P]]:
        """The job's computed gradients now count. The driver has checked `may_release`.

        With local steps, gradients are released one at a time. `unstepped` is how many of the last
        gradients are still waiting to fill a local step's batch.
        """
        if log := progress.step_log:
            if not progress.released and not self._overlap:
                log.begin_segment(progress.job.round, progress.job.first)
            log.add_step(unstepped)
        progress.released = progress.computed
        progress.held_seconds += now - (progress.last_release or progress.began)
        progress.last_release = now
        if (speculation := progress.speculation) and progress.released == speculation.size:
            progress.asked = True
            progress.announced = progress.released
            # The next gradient would probably be thrown away, so it is not begun at once.
            progress.rest_until = now + min(speculation.rest, _gradient_time(progress, now))
        if progress.may_sum and not progress.sums and self._is_sum_cheaper(progress, now):
            progress.sums = True
            return [KeepSum(progress)]
        return []

    def failed(self, progress: P, error: str) -> None:
        """The job's next gradient raised."""
        progress.error = error
        progress.asked = True  # rule 6: the sum so far goes up before the failure

    # Events from the links and the timer. What to send is chosen only when a link is free, so that
    # nothing grows stale in a queue.

    def uplink_free(self) -> list[Command[P]]:
        """The tensor stream has room for another upload."""
        if (progress := self._next_upload()) is None:
            return []
        if not progress.holds:  # every gradient has been sent, and only an error is left to report
            failure = Fail(progress.job.id, progress.error or "")
            progress.error = None
            return [failure]
        was_blocked = not progress.may_release
        size = progress.holds
        if progress.job.args:  # an algorithm's results differ in size, and go one by one
            size = 1
        elif self._uplink and not progress.sums:
            # Single gradients count only when their message is whole, so it is kept short.
            size = min(size, self._uplink.rows_at_once(progress.codec.row_bytes))
        first = progress.job.first + progress.sent
        rows = 1 if progress.sums else size
        segments = self._log_for_upload(progress)
        seconds = progress.held_seconds * size / progress.holds
        deliver = Deliver(progress, progress.job.id, first, size, rows, segments, seconds)
        progress.held_seconds -= seconds
        progress.sent += size
        progress.asked = False
        self._owed = 0
        self.delivered += size
        self._drop_set_aside()
        return [deliver, RetryRelease(progress)] if was_blocked else [deliver]

    def control_free(self, now: float) -> list[Command[P]]:
        """The control stream has room for another message."""
        if self._silent_until is not None:
            return []
        if self._owes_empty_answer():
            announce = Announce(self._owed, end=0)
            self._owed = 0
        elif progress := self._next_announcement():
            progress.announced = progress.released
            announce = Announce(progress.job.id, progress.job.first + progress.released)
        else:
            return []
        gap = self._announcement_gap
        return [announce, *self._stay_silent(now + gap)] if gap else [announce]

    def woke(self, time: float) -> None:
        """The timer that `WakeAt(time)` asked for has run out."""
        if time == self._silent_until:
            self._silent_until = None

    # Questions

    @property
    def has_upload(self) -> bool:
        return self._next_upload() is not None

    @property
    def has_announcement(self) -> bool:
        if self._silent_until is not None:
            return False
        return self._owes_empty_answer() or self._next_announcement() is not None

    def is_wanted(self, job: int) -> bool:
        """Whether a half-sent upload of this job should go on."""
        return job > self._cancelled_through

    def check(self) -> None:
        """Asserts the invariants. The tests call this after every event."""
        current = self.current
        aside = self._set_aside
        for each in filter(None, (aside, current)):
            assert max(each.sent, each.announced) <= each.released <= each.computed
            assert each.computed <= (each.job.limit or each.computed)
            assert self.is_wanted(each.job.id)
        assert not aside or (current and aside.holds and aside.job.id < current.job.id)
        assert self._allows_late or not (aside or self._owed)
        assert not self._is_orphan or (current and not aside)
        kept = (current.computed - current.sent if current else 0) + (aside.holds if aside else 0)
        assert self.computed == self.delivered + self.dropped + kept

    @property
    def _announcement_gap(self) -> float:
        return self._uplink.announcement_gap if self._uplink else 0.0

    def _stay_silent(self, until: float) -> list[Command[P]]:
        self._silent_until = until
        return [WakeAt(until)]

    def _known_jobs(self) -> tuple[P, ...]:
        """Returns the jobs that the server knows on this connection, with the older one first."""
        if self.current is None or self._is_orphan:
            return ()
        return (self._set_aside, self.current) if self._set_aside else (self.current,)

    def _next_upload(self) -> P | None:
        for each in self._known_jobs():
            if each.holds and (each.asked or not each.sums):
                return each
            if not each.holds and each.error is not None:
                return each
        return None

    def _next_announcement(self) -> P | None:
        for each in self._known_jobs():
            if each.sums and each.released > max(each.announced, each.sent):
                return each
        return None

    def _owes_empty_answer(self) -> bool:
        """Whether a request must be answered, and no upload is going to answer it."""
        return bool(self._owed) and not any(each.asked for each in self._known_jobs())

    def _is_sum_cheaper(self, progress: P, now: float) -> bool:
        """Whether to send the job's remaining gradients as one sum, which costs a request."""
        seconds = _gradient_time(progress, now)
        pace = self._uplink.pace(seconds, progress.codec.row_bytes) if self._uplink else None
        expected = min(progress.job.limit or math.inf, self._last_released or math.inf)
        followers = max(expected, progress.released) - 1  # gradients after the job's first
        if pace is None or not followers:
            return False
        # `pace` has the seconds to upload one gradient (`row`), and to compute one (`gradient`).
        queueing_time = followers * (pace.row - pace.gradient)
        # A slow upload may hold up other workers on the same link, even if it builds no queue.
        is_slow = pace.row > max(2 * pace.round_trip, _SLOW_UPLOAD)
        return queueing_time > pace.round_trip or is_slow

    def _log_for_upload(self, progress: P) -> tuple[Segment, ...]:
        """Returns the step log that goes with an upload, and notes the upload in the log."""
        if (log := progress.step_log) is None:
            return ()
        segments = progress.segments_set_aside or log.segments
        # An upload changes the codec's error feedback, so `verify` must know where each one ended.
        # Under overlap every upload reaches the record, so `verify` needs no note of them.
        if progress.codec.uses_error_feedback and not self._overlap:
            log.mark_upload(segments[-1])
        return segments

    def _make_way(self, old: P) -> list[Command[P]]:
        """Stops the job that a new one replaces, and sets its steps aside if they still count."""
        self._last_released = old.released
        old.next_point = None
        if self._allows_late and old.holds:
            self._set_aside = old
            old.segments_set_aside = old.step_log.segments if old.step_log else ()
            self.dropped += old.computed - old.released
            return [Stop(old, set_aside=True)]
        self.dropped += old.computed - old.sent
        return [Stop(old, set_aside=False)]

    def _stop_through(self, job: int) -> list[Command[P]]:
        """Cancels every job up to this id, including any whose point is still on its way."""
        self._cancelled_through = max(self._cancelled_through, job)
        self._drop_set_aside()
        if (old := self.current) is None or old.job.id > job:
            return []
        self.current = None
        self._is_orphan = False
        self._last_released = old.released
        self.dropped += old.computed - old.sent
        old.next_point = None
        unfinished = old.released < old.computed or old.wants_more
        self._last_cancelled = (old.job.id, CancelReply(old.job.round, old.holds, unfinished))
        return [Stop(old, set_aside=False)]

    def _drop_set_aside(self) -> None:
        if self._set_aside:
            self.dropped += self._set_aside.holds
            self._set_aside = None

    def _is_rest_of(self, new: Job, orphan: P) -> bool:
        """Whether a new job asks for exactly the gradients that the orphan has yet to send."""
        old = orphan.job
        remaining = None if old.limit is None else old.limit - orphan.sent
        is_next = new.first == old.first + orphan.sent and new.limit == remaining
        is_same = (new.round, new.attempt) == (old.round, old.attempt)
        return is_next and (self._overlap or is_same)


def _gradient_time(progress: P, now: float) -> float:
    """Returns the mean seconds that the job's gradients have taken so far."""
    return (now - progress.began) / progress.computed
