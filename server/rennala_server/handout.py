"""Handing out jobs, each with the current point."""

from collections.abc import Iterable

from rennala_core.coordinator.commands import Job
from rennala_core.learning.learner import Learner
from rennala_proto import rennala_pb2 as pb
from rennala_proto.shared import SlabPool
from rennala_server.offer import Offer
from rennala_server.schedules import Schedules
from rennala_server.session import Session
from rennala_server.stopwatch import Stopwatch

_LONGEST_QUIET = 0.1  # seconds; also how late a change of power can make a round


class Handout:
    def __init__(
        self, learner: Learner, schedules: Schedules, stopwatch: Stopwatch, late: int
    ) -> None:
        self._late = late > 0
        self._pool = SlabPool()
        self._learner = learner
        self._schedules = schedules
        self._stopwatch = stopwatch
        self.renew()

    def renew(self) -> None:
        """The point has moved."""
        model, differences = self._learner.model, self._learner.differences
        self._offer = Offer(model.rounds + 1, model.point, differences, self._late, self._pool)

    def begin_sharing(self) -> None:
        """From now on, each point is made in shared memory."""
        self._pool.stock(self._learner.model.x.nbytes, private=6)
        self._learner.make_points_with(self._pool.allocate)

    def give(self, job: Job, worker: int | None, sessions: Iterable[Session]) -> None:
        """`worker` is None for a job that begins a round, and is everyone's."""
        now = self._stopwatch.issued(worker)
        quiet = min(self._schedules.shortest_round(now), _LONGEST_QUIET) if worker is None else 0.0
        order = pb.Compute(
            job=job.id,
            round=job.round,
            first=job.first,
            limit=job.limit,
            sums=self._learner.wants_sums,
            issued=now,
            epoch=self._stopwatch.clock.epoch,
            quiet=quiet,
        )
        header = pb.Header(compute=order)
        for session in sessions:
            session.send_point(header, self._offer)
            if session.incoming and not self._late:
                session.incoming.abandon()
