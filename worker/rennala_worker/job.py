"""One job at a worker: its point, and the gradients that are done but not yet sent."""

from dataclasses import dataclass, field

from rennala_core.arrays import Array
from rennala_core.coordinator import commands
from rennala_core.learning.accumulators import Accumulator, Delivery
from rennala_proto import rennala_pb2 as pb
from rennala_proto.deliveries import describe
from rennala_proto.options import CHUNK_BYTES


@dataclass(eq=False)
class Job:
    order: pb.Compute
    point: Array
    began: float
    accumulator: Accumulator = field(init=False)  # made by the compute thread, before any release

    computed: int = 0
    released: int = 0  # of those computed, the ones whose deadline has passed
    announced: int = 0
    sent: int = 0
    asked: bool = False  # for the sum
    rest_until: float = 0.0  # on the monotonic clock
    rested: float = 0.0  # seconds
    released_at: float = 0.0
    late: float = 0.0
    paced_from: tuple[float, int] | None = None  # when the throttle took over, and `released` then
    error: str | None = None
    set_aside: Delivery | None = None  # what it held when it was replaced, which may join late

    @property
    def holds(self) -> int:
        """How many are released and not yet sent."""
        return self.released - self.sent

    @property
    def is_full(self) -> bool:
        """Whether the unsent gradients fill a frame, so that more must wait for the network."""
        unsent = (self.computed - self.sent) * self.point.nbytes
        return self.holds > 0 and not self.order.sums and unsent > CHUNK_BYTES

    def becomes(self, order: pb.Compute) -> bool:
        """Take a new job's id, if it asks for the very gradients that this one has yet to send."""
        new, old = (
            commands.Job(o.job, o.round, o.first, o.limit or None) for o in (order, self.order)
        )
        if self.error or not new.is_rest_of(old, self.sent):
            return False
        self.order.job, self.announced, self.asked = order.job, 0, False
        return True

    def wants_more(self) -> bool:
        return self.computed < self.order.limit or not self.order.limit

    def take(self) -> tuple[pb.Gradients, Array] | None:
        """What is ready to go up, if anything is."""
        if not self.holds or (self.order.sums and not self.asked):
            return None
        header = pb.Gradients(
            round=self.order.round,
            job=self.order.job,
            first=self.order.first + self.sent,
            count=self.holds,
            began=self.began,
            released=self.released_at,
            late=self.late,
        )
        self.sent, self.asked = self.released, False
        delivery = self.set_aside or self.accumulator.take()
        describe(delivery, header)
        self.set_aside = None
        return header, delivery.rows

    def take_failure(self) -> pb.Failure | None:
        if self.error is None or self.holds:
            return None
        error, self.error = self.error, None
        return pb.Failure(job=self.order.job, error=error)

    def take_report(self) -> pb.FromWorker | None:
        """A count that the server has not heard."""
        if not self.order.sums or self.released <= max(self.announced, self.sent):
            return None
        self.announced = self.released
        end = self.order.first + self.released
        return pb.FromWorker(announce=pb.Announce(job=self.order.job, end=end))
