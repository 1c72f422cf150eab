"""How far a job has come, and what a worker's state machine asks of its driver."""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from rennala_core.coordinator.commands import Job


@dataclass(eq=False, kw_only=True)
class Progress:
    """One job at a worker. A driver adds its own fields, and leaves these to the state machine."""

    job: Job
    sums: bool  # keep a sum until it is asked for; otherwise send each gradient
    may_sum: bool = False  # it may begin to keep a sum, if the link cannot keep up
    usual: int = 0  # the count at which its sum goes up unasked
    most_unsent: int  # single gradients, beyond which the next must wait for the network

    computed: int = 0
    released: int = 0  # of those computed, the ones whose deadline has passed
    announced: int = 0
    sent: int = 0
    asked: bool = False
    error: str | None = None

    @property
    def holds(self) -> int:
        return self.released - self.sent

    @property
    def wants_more(self) -> bool:
        return self.computed != self.job.limit

    @property
    def may_release(self) -> bool:
        return self.sums or not self.holds or self.computed - self.sent <= self.most_unsent


P = TypeVar("P", bound=Progress)


class Begin(NamedTuple, Generic[P]):
    progress: P


class Stop(NamedTuple, Generic[P]):
    """With `set_aside`, take its steps out of the model now, for they may yet be delivered."""

    progress: P
    set_aside: bool


class Move(NamedTuple, Generic[P]):
    """Before its next gradient, the job goes on from the point that came with `to`."""

    progress: P
    to: P


class KeepSum(NamedTuple, Generic[P]):
    """From now on, add the job's gradients up, with those that it holds."""

    progress: P


class Deliver(NamedTuple, Generic[P]):
    progress: P
    first: int
    size: int


class Announce(NamedTuple):
    """The sum holds the gradients before number `end`. With 0, there is nothing to send."""

    job: int
    end: int


class Fail(NamedTuple):
    job: int
    error: str


class Acknowledge(NamedTuple):
    """What a cancel threw away. `round` is 0 if there was no work."""

    round: int = 0
    finished: int = 0
    unfinished: bool = False


Command: TypeAlias = (
    Begin[P] | Stop[P] | Move[P] | KeepSum[P] | Deliver[P] | Announce | Fail | Acknowledge
)
