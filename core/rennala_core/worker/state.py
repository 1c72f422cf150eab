"""The worker's side of the protocol, as a state machine: an event goes in, and commands come out.

1. A new job stops the old one as soon as its point begins to arrive.
2. Where steps may join late, the old job goes on until the new point is whole, and what it holds is
   then set aside. That is kept until another job is, or until newer steps have been delivered.
3. Single gradients go up when the link is free. A sum is announced, and goes up when asked for,
   or when it has the job's `usual` count. A job that `may_sum` turns to a sum if a request would
   cost less than the link's queue, or than half an upload.
4. Where steps may join late, each request is answered at once, if only with nothing.
5. A failure follows the gradients before it.
6. The job of a broken connection goes on in silence. If the next connection's first job asks for
   the very gradients that it has yet to send, it becomes that job.
7. Under overlap a job comes again with each point, and moves there without stopping.
"""

import math
from typing import Generic

from rennala_core.coordinator.commands import Job
from rennala_core.network.flow import Pace
from rennala_core.worker.commands import (
    Acknowledge,
    Announce,
    Begin,
    Command,
    Deliver,
    Fail,
    KeepSum,
    Move,
    P,
    Stop,
)

_SLOW_UPLOAD = 0.02  # seconds


class WorkerState(Generic[P]):
    """It lasts across connections, for as long as one server holds the run."""

    def __init__(self, late: bool, overlap: bool = False) -> None:
        self.current: P | None = None
        self.computed = self.delivered = self.dropped = 0  # gradients, in all
        self._late, self._overlap = late, overlap
        self._set_aside: P | None = None
        self._is_orphan = False  # the current job is that of a connection that broke
        self._owed = 0  # the job of a request that must be answered
        self._cancelled_through = 0
        self._last_released = 0  # by the job before, as a guess at how long this one will be
        self._last_cancelled = 0, Acknowledge()

    # Events from the server

    def connected(self) -> None:
        self._owed, self._is_orphan = 0, self.current is not None
        self._drop_set_aside()

    def point_coming(self, job: Job) -> list[Command[P]]:
        orphan, self._is_orphan = self.current if self._is_orphan else None, False
        if orphan and not orphan.error and self._is_rest_of(job, orphan):
            orphan.job, orphan.announced, orphan.asked = orphan.job._replace(id=job.id), 0, False
        elif orphan or not self._late:
            return self._stop_through(job.id - 1)
        return []

    def point_arrived(self, new: P) -> list[Command[P]]:
        old = self.current
        if self._overlap and old and old.job.id == new.job.id:
            return [Move(old, new)]
        if new.job.id <= max(self._cancelled_through, old.job.id if old else 0):
            return []
        self._drop_set_aside()
        self.current = new
        if old is None:
            return [Begin(new)]
        self._last_released = old.released
        self._set_aside = old if self._late and old.holds else None
        self.dropped += old.computed - (old.released if self._set_aside else old.sent)
        return [Stop(old, self._set_aside is old), Begin(new)]

    def asked(self, job: int) -> list[Command[P]]:
        self._owed = job if self._late else 0
        for each in self._heard_of():
            if each.job.id == job:
                each.asked = each.holds > 0 or not self._late
        return []

    def cancelled(self, through: int) -> list[Command[P]]:
        """The answer says what that job lost, even if the next point overtook this."""
        stop = self._stop_through(through)
        job, lost = self._last_cancelled
        return [*stop, lost if stop or job == through else Acknowledge()]

    # Events from the computation

    def finished(self, progress: P) -> None:
        """A gradient has been computed, perhaps for a job that was stopped meanwhile."""
        progress.computed += 1
        self.computed += 1
        self.dropped += progress is not self.current

    def released(self, progress: P, pace: Pace | None = None) -> list[Command[P]]:
        """The deadline of all that it has computed has passed, and it `may_release`."""
        progress.released = progress.computed
        if progress.released == progress.usual:
            progress.asked, progress.announced = True, progress.released
        if pace and progress.may_sum and not progress.sums:
            expected = min(progress.job.limit or math.inf, self._last_released or math.inf)
            behind = max(expected, progress.released) - 1
            queues = behind * (pace.row - pace.gradient) > pace.round_trip
            # Others may share the link, and beside such an upload a request costs little.
            if behind and (queues or pace.row > max(2 * pace.round_trip, _SLOW_UPLOAD)):
                progress.sums = True
                return [KeepSum(progress)]
        return []

    def failed(self, progress: P, error: str) -> list[Command[P]]:
        progress.error, progress.asked = error, True
        return []

    # Events from the links. What is sent is chosen only now, so nothing waits and grows stale.

    def uplink_free(self, most: int | None = None) -> list[Command[P]]:
        """Single gradients count only when their message is whole, so it has at `most` so many."""
        if (progress := self._next_upload()) is None:
            return []
        if not progress.holds:
            error, progress.error = progress.error or "", None
            return [Fail(progress.job.id, error)]
        size = progress.holds if progress.sums else min(progress.holds, most or progress.holds)
        deliver = Deliver(progress, progress.job.first + progress.sent, size)
        progress.sent, progress.asked, self._owed = progress.sent + size, False, 0
        self.delivered += deliver.size
        self._drop_set_aside()
        return [deliver]

    def control_free(self) -> list[Command[P]]:
        if self._owes_nothing():
            job, self._owed = self._owed, 0
            return [Announce(job, 0)]
        if (progress := self._next_announcement()) is None:
            return []
        progress.announced = progress.released
        return [Announce(progress.job.id, progress.job.first + progress.released)]

    # Questions

    @property
    def has_upload(self) -> bool:
        return self._next_upload() is not None

    @property
    def has_announcement(self) -> bool:
        return self._owes_nothing() or self._next_announcement() is not None

    def is_wanted(self, job: int) -> bool:
        """Whether an upload that is under way should go on."""
        return job > self._cancelled_through

    def check(self) -> None:
        """Assert the invariants. The tests call this after every event."""
        current, aside = self.current, self._set_aside
        for each in filter(None, (aside, current)):
            assert max(each.sent, each.announced) <= each.released <= each.computed
            assert each.computed <= (each.job.limit or each.computed)
            assert self.is_wanted(each.job.id)
        assert not aside or (current and aside.holds and aside.job.id < current.job.id)
        assert self._late or not (aside or self._owed)
        assert not self._is_orphan or (current and not aside)
        kept = (current.computed - current.sent if current else 0) + (aside.holds if aside else 0)
        assert self.computed == self.delivered + self.dropped + kept

    def _heard_of(self) -> tuple[P, ...]:
        """The jobs that this connection's server knows, the older first."""
        if self.current is None or self._is_orphan:
            return ()
        return (self._set_aside, self.current) if self._set_aside else (self.current,)

    def _next_upload(self) -> P | None:
        for each in self._heard_of():
            is_due = each.asked or not each.sums
            if is_due if each.holds else each.error is not None:
                return each
        return None

    def _next_announcement(self) -> P | None:
        for each in self._heard_of():
            if each.sums and each.released > max(each.announced, each.sent):
                return each
        return None

    def _owes_nothing(self) -> bool:
        """Whether an answer is owed, and no upload will give it."""
        return bool(self._owed) and not any(each.asked for each in self._heard_of())

    def _stop_through(self, job: int) -> list[Command[P]]:
        self._cancelled_through = max(self._cancelled_through, job)
        self._drop_set_aside()
        if (old := self.current) is None or old.job.id > job:
            return []
        self.current, self._is_orphan, self._last_released = None, False, old.released
        self.dropped += old.computed - old.sent
        unfinished = old.released < old.computed or old.wants_more
        self._last_cancelled = old.job.id, Acknowledge(old.job.round, old.holds, unfinished)
        return [Stop(old, False)]

    def _drop_set_aside(self) -> None:
        self.dropped += self._set_aside.holds if self._set_aside else 0
        self._set_aside = None

    def _is_rest_of(self, new: Job, orphan: P) -> bool:
        old, sent = orphan.job, orphan.sent
        is_next = (new.first, new.limit) == (old.first + sent, old.limit and old.limit - sent)
        return is_next and (self._overlap or new.round == old.round)
