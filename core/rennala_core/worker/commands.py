"""The types of the worker's state machine: a job's progress, and the commands to its driver."""

from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Self, TypeAlias, TypeVar

from rennala_core.codecs.base import Codec
from rennala_core.coordinator.commands import Job, Segment, Speculation
from rennala_core.limits import FRAME_BYTES
from rennala_core.worker.step_log import StepLog


@dataclass(eq=False, kw_only=True)
class Progress:
    """One job at a worker. A driver subclasses it, and only the state machine changes these fields.

    A gradient is first *computed*. It is *released* when the worker's power says that it is done,
    and only then counts. It is *sent* alone, or in a sum whose count was *announced* before.
    """

    job: Job
    began: float  # when the whole point had arrived, on the run's clock
    sums: bool  # keep a sum until the server asks for it; otherwise send each gradient
    may_sum: bool = False  # switch to a sum if the link cannot keep up with single gradients
    speculation: Speculation | None = None
    codec: Codec

    computed: int = 0
    extra: int = 0  # gradients beyond one that an algorithm's results have taken
    released: int = 0
    announced: int = 0
    sent: int = 0
    last_release: float | None = None
    held_seconds: float = 0.0  # that the gradients which are released and not yet sent took
    asked: bool = False  # the sum goes up as soon as the link is free
    error: str | None = None
    rest_until: float = 0.0  # the round is ending, so a real worker leaves its cores idle till then

    # With local steps
    step_log: StepLog | None = None  # of the optimizer that takes this job's steps
    segments_set_aside: tuple[Segment, ...] = ()  # the log as it was when the job was set aside

    # Under overlap, where the job comes again with each point
    at: Job = field(init=False)  # the job as it came with the point that is now in use
    next_point: Self | None = None  # a point that has arrived, and is not yet in use

    def __post_init__(self) -> None:
        self.at = self.job

    @property
    def holds(self) -> int:
        """How many gradients are released and not yet sent."""
        return self.released - self.sent

    @property
    def wants_more(self) -> bool:
        return self.computed != self.job.limit

    @property
    def most_unsent(self) -> int:
        """How many single gradients may wait for the link. This bounds the worker's memory."""
        return FRAME_BYTES // max(self.codec.point_bytes, 1)

    @property
    def may_release(self) -> bool:
        """False while the queue of single gradients for the link is full."""
        return self.sums or not self.holds or self.computed - self.sent <= self.most_unsent


P = TypeVar("P", bound=Progress)


class Begin(NamedTuple, Generic[P]):
    """Start computing this job's gradients."""

    progress: P


class Stop(NamedTuple, Generic[P]):
    """Stop computing. With `set_aside`, first save the job's steps, which may yet be delivered."""

    progress: P
    set_aside: bool


class RestartOptimizer(NamedTuple):
    """Take the next local steps with a new optimizer, and with no error feedback left over."""


class Move(NamedTuple, Generic[P]):
    """Compute the job's next gradients from the point that came with `to`."""

    progress: P
    to: P


class KeepSum(NamedTuple, Generic[P]):
    """Add up the single gradients that the job holds, and add its later ones to that sum."""

    progress: P


class Deliver(NamedTuple, Generic[P]):
    """Upload `size` gradients from number `first` on, with the log of local steps behind them."""

    progress: P
    job: int
    first: int
    size: int
    rows: int  # 1 if the gradients go as a sum
    segments: tuple[Segment, ...]
    seconds: float  # that the gradients took

    @property
    def round(self) -> int:
        """The round at whose point the last of the gradients was computed."""
        return self.segments[-1].round if self.segments else self.progress.job.round

    @property
    def bytes(self) -> int:
        return self.rows * self.progress.codec.for_uploads(self.progress.at.plan).row_bytes


class RetryRelease(NamedTuple, Generic[P]):
    """Try again to release a gradient that was blocked because the link's queue was full."""

    progress: P


class Announce(NamedTuple):
    """Tell the server that the job's sum holds its gradients before number `end`.

    An `end` of 0 answers a request for which the worker has nothing.
    """

    job: int
    end: int


class Fail(NamedTuple):
    """Tell the server that the job's next gradient raised."""

    job: int
    error: str


class CancelReply(NamedTuple):
    """Answer a cancel with what it threw away. `round` is 0 if there was no work to stop."""

    round: int = 0
    finished: int = 0  # gradients that were released and never sent
    unfinished: bool = False  # another gradient was under way


class WakeAt(NamedTuple):
    """Call `woke(time)` at this time on the run's clock. It replaces any earlier `WakeAt`."""

    time: float


Command: TypeAlias = (
    Begin[P]
    | Stop[P]
    | RestartOptimizer
    | Move[P]
    | KeepSum[P]
    | Deliver[P]
    | RetryRelease[P]
    | Announce
    | Fail
    | CancelReply
    | WakeAt
)
