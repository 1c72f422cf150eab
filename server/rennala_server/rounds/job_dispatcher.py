"""Sends jobs to workers, each with the current point."""

from rennala_core.coordinator.commands import Job, Speculation, Step
from rennala_core.coordinator.speculation import speculator_for
from rennala_core.spec.experiment import method_of
from rennala_proto import rennala_pb2 as pb
from rennala_proto.deliveries import assign, plan_message
from rennala_proto.shared import SlabPool
from rennala_server.members.encoded_point import EncodedPoint
from rennala_server.members.power_schedules import PowerSchedules
from rennala_server.members.session import Session
from rennala_server.run import Run

# A worker may send together the gradients that are due before the round could end. This caps that
# quiet period, in seconds, since a change of power can delay the round's end by as much.
_LONGEST_QUIET = 0.1


class JobDispatcher:
    """Turns the coordinator's jobs into messages, and queues each with the encoded point.

    Where rounds are regular, a job also carries a *speculation*: the worker's predicted count of
    gradients, at which the worker uploads its sum without being asked.
    """

    def __init__(self, run: Run, schedules: PowerSchedules) -> None:
        exchange = run.experiment.exchange
        method = method_of(run.experiment)
        self._learner = run.learner
        self._timer = run.timer
        self._powers = run.powers
        self._schedules = schedules
        self._old_points_count = exchange.old_points_count
        self._may_sum = exchange.may_sum_on_slow_links(method)
        self._speculator = speculator_for(exchange, method, run.learner.model.x.nbytes)
        self._is_predictable = False  # in this round, every worker shares memory and has no power
        self._pool = SlabPool()
        self._encoded = EncodedPoint(self._learner, self._pool)

    def delivered(self, worker: int, gradients: pb.Gradients) -> None:
        """Notes a delivery's count and times, from which later counts are predicted."""
        if self._speculator and self._is_predictable:
            count = gradients.first + gradients.count
            self._speculator.delivered(worker, count, gradients.began, gradients.released)

    def stepped(self, step: Step, seconds: float) -> None:
        """Takes up the new point, after a round that lasted `seconds`."""
        self._encoded = EncodedPoint(self._learner, self._pool)
        if self._speculator and self._is_predictable:
            self._speculator.round_ended(step.counts, seconds)

    def begin_sharing(self) -> None:
        """Has the learner make each point in shared memory from now on."""
        # `private` is the number of ordinary arrays of the model's size to make ready as well.
        self._pool.stock(self._learner.model.x.nbytes, private=6)
        self._learner.make_points_with(self._pool.allocate)

    def give(self, job: Job, worker: int | None, sessions: list[Session]) -> None:
        """Sends the job to these sessions. `worker` is None for a job that is common to them."""
        now = self._timer.issued(each.worker for each in sessions)
        order = pb.Compute(
            job=job.id,
            round=job.round,
            first=job.first,
            limit=job.limit,
            sums=self._learner.wants_sums,
            may_sum=self._may_sum,
            issued=now,
            epoch=self._timer.clock.epoch,
            plan=plan_message(job.plan) if job.plan else None,
        )
        predicted: dict[int, Speculation] = {}
        if worker is None:
            order.quiet = min(self._schedules.shortest_round(now, job.round), _LONGEST_QUIET)
            predicted = self._predict(sessions)
        common = pb.Header(compute=order)
        for session in sessions:
            header = self._header_for(session.worker, common, predicted.get(session.worker))
            session.points.send(header, self._encoded)
            if session.incoming and not self._old_points_count:
                session.incoming.abandon()  # a half-received upload is for the old job

    def _predict(self, sessions: list[Session]) -> dict[int, Speculation]:
        self._is_predictable = not self._powers and all(each.shares for each in sessions)
        if not (self._speculator and self._is_predictable):
            return {}
        return self._speculator.predict([each.worker for each in sessions], self._timer.rest)

    def _header_for(
        self, worker: int, common: pb.Header, speculation: Speculation | None
    ) -> pb.Header:
        """Returns one worker's header: `common`, with its batch assignment, position and so on.

        If the worker needs nothing of its own, `common` itself is returned, and is serialised once
        for all such workers.
        """
        assignment = self._learner.assignment(worker, common.compute.round)
        # A worker with a stream of batches goes back to `position`, unless it `goes_on` instead.
        position = self._learner.streams.of(worker)
        goes_on = self._learner.streams.goes_on(worker)
        if not (assignment or position or goes_on or speculation):
            return common
        header = pb.Header(compute=common.compute)
        header.compute.position = position
        header.compute.goes_on = goes_on
        if assignment:
            assign(header.compute, assignment)
        if speculation:
            header.compute.speculation.CopyFrom(pb.Speculation(**speculation._asdict()))
        return header
