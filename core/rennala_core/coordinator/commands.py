"""The commands that a coordinator gives its driver, and the values that those commands carry.

The driver is the server or the simulator, and must carry the commands out in order. In a typical
round, `Compute` sends the point to the workers. `Upload` asks each worker for its sum of gradients.
`Keep` adds each delivery to the server's sums, and `Step` ends the round.

No command holds a gradient. A gradient is named by its worker, the round of its point, and its
index among that worker's gradients at that point. The name is enough to compute the gradient again,
which is how the simulator and `verify` work.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, TypeAlias

from rennala_core.coordinator.job_args import JobArgs
from rennala_core.power.cost import CostKey


class Plan(NamedTuple):
    """The settings of one round under overlap, where workers keep stepping while tensors travel.

    Under `adapt` each round's plan is chosen from measurements, in `network/adaptation.py`.
    Otherwise every round has the same plan.
    """

    batch_size: int  # the gradients that end the round
    up: float  # bits a parameter towards the server, or 0 if the codec's size is fixed
    down: float  # the same, towards the workers
    weight: float  # the expected weight of a worker's pseudo-gradient in the server's step
    local_batch: int = 1  # gradients in one local step
    workers: float = 1.0  # the effective number of workers, (Σ v_i)² / Σ v_i² for speeds v_i
    used: int = 0  # the gradients that all earlier rounds counted
    seconds: float = 0.0  # how long the round should take, or 0 if that is not known
    trip: float = 0.0  # seconds for a point and an upload to cross the slowest link planned for
    too_slow: tuple[int, ...] = ()  # the workers whose links are too slow to plan for


class Job(NamedTuple):
    """An order to compute gradients `first`, `first` + 1, … at the point of `round`.

    The worker computes at most `limit` gradients, or has no limit if that is None. Ids only grow. A
    worker's new job replaces its old job, whose undelivered gradients then count for nothing,
    unless they are local steps that may join a later round.

    Under overlap a job lasts from round to round, and is sent again with each point. `first` then
    says how many of the job's steps have been delivered.

    An algorithm's job has `args` in place of the point. `first` and `limit` then count results,
    each of which may take several gradients.
    """

    id: int
    round: int
    first: int
    limit: int | None
    plan: Plan | None = None
    args: JobArgs | None = None
    attempt: int = 0  # how many jobs the algorithm had given this worker in that round
    spent: int = 0  # the gradients of the results before `first`

    @property
    def cost_key(self) -> CostKey:
        return CostKey(self.round, self.spent if self.args else self.first, self.attempt)


class Segment(NamedTuple):
    """One entry of a worker's step log: the local steps that one job took from one point.

    Every local step changes the worker's optimizer, even if no round uses that step. `verify` must
    therefore repeat all the steps, so the log lists the unused ones too. A *life* of the optimizer
    lasts from when it is made until it restarts.
    """

    life: int
    number: int  # the segment's position in that life, counted from 1
    round: int  # the round of the point
    first: int  # the index of the segment's first gradient
    steps: int
    cuts: tuple[int, ...] = ()  # under error feedback: the indexes at which earlier uploads ended
    held: int = 0  # under overlap: how many of the job's steps the point includes
    # Under overlap and `epochs`: how many of the last gradients are still waiting to fill a local
    # step's batch.
    unstepped: int = 0

    @property
    def end(self) -> int:
        """The index after the segment's last gradient."""
        return self.first + self.steps


class Recorded(NamedTuple):
    """Names a worker's newest segment in the run's record, so that it can trim its step log."""

    life: int
    number: int


class Speculation(NamedTuple):
    """Predicts one worker's part in a round, so that its sum can go up without being asked for."""

    size: int  # the worker uploads its sum when the sum has this many gradients
    seconds: float  # the round should last this long, and the worker announces nothing till then
    rest: float = 0.0  # after the upload, the next point should come within this many seconds


class Draws(NamedTuple):
    """Names `size` consecutive gradients of one worker, from index `first`, at one point.

    These numbers are enough to compute the gradients again. Local steps also depend on the steps
    before them, so their draws carry the worker's step log in `segments`. The log runs from the
    last segment that was recorded to the segment in which these gradients end.
    """

    worker: int
    round: int
    first: int
    size: int
    late: bool = False  # they are local steps that joined a later round than their own
    segments: tuple[Segment, ...] = ()
    summed: bool = False  # they arrived as one sum, and not as a row each

    def has_sound_segments(self, local: bool, overlap: bool = False) -> bool:
        """Whether the step log agrees with these draws. Only `local` steps may have a log."""
        if not local:
            return not self.segments
        if not self.segments:
            return False
        last = self.segments[-1]
        # Under overlap one delivery may span several segments, which must then have no gaps.
        begins_in = self.segments[0] if overlap else last
        return (
            last.round == self.round
            and begins_in.first <= self.first
            and (not overlap or all(a.end == b.first for a, b in pairwise(self.segments)))
            and last.end == self.first + self.size
            and all(each.first < cut <= each.end for each in self.segments for cut in each.cuts)
            and all(0 < each.round <= self.round and each.number > 0 for each in self.segments)
        )


@dataclass(frozen=True, slots=True)
class Compute:
    """Send the current point and this job to a worker.

    If `worker` is None, send them to every present worker except those in `left_out`.
    """

    worker: int | None
    job: Job
    left_out: frozenset[int] = frozenset()


@dataclass(frozen=True, slots=True)
class Upload:
    """Ask a worker for the sum that it has announced.

    With local steps, `recorded` tells the worker how much of its step log it may forget.
    """

    worker: int
    job: int
    recorded: Recorded | None = None


@dataclass(frozen=True, slots=True)
class Cancel:
    """Tell a worker to stop this job, without giving it another."""

    worker: int
    job: int


@dataclass(frozen=True, slots=True)
class Keep:
    """Add the first `count` gradients of the delivery just reported to the worker's sum.

    `extends` means that the record will merge these gradients into the worker's previous `Draws`.
    They must then be added as if both had come in one delivery, so that a replay has the same
    floating-point rounding.
    """

    worker: int
    count: int
    late: bool = False  # they are local steps from an earlier round's point
    extends: bool = False
    damping: float = 1.0  # multiply the delivery by this first


class Call(NamedTuple):
    """One call of an algorithm: with a worker's result, or else its start or its next timer."""

    time: float
    worker: int | None = None
    number: int = 0  # of the result in its job
    seconds: float = 0.0


@dataclass(frozen=True, slots=True)
class Step:
    """End `round`: step on Σ weights[i]·(sum of worker i), by `factor` times the step size.

    `used` lists the deliveries in their order of arrival, which fixes the floating-point rounding.
    The run's record stores each step.
    """

    round: int
    used: tuple[Draws, ...]
    weights: dict[int, float]
    factor: float = 1.0
    plan: Plan | None = None
    # Under `epochs`, these two are filled in after the step has been taken.
    epochs: float | None = None  # how many epochs the run was to have at that time
    span: tuple[float, float] | None = None  # the nominal rounds done before and after the step
    calls: tuple[Call, ...] = ()  # of an algorithm, since its last step. `verify` makes them again

    @property
    def counts(self) -> dict[int, int]:
        """Each worker's gradients in this step, without the late ones."""
        return count_up(draws for draws in self.used if not draws.late)

    @property
    def staleness(self) -> int:
        """The most steps by which a gradient of this round was out of date."""
        rounds = [draws.round for draws in self.used]
        if self.plan:  # under overlap, one delivery may have steps from several points
            rounds += [s.round for d in self.used for s in d.segments if s.end > d.first]
        return self.round - min(rounds, default=self.round)

    @property
    def late(self) -> dict[int, int]:
        """Each worker's late gradients in this step."""
        return count_up(draws for draws in self.used if draws.late)


def is_divisible(rows: int, count: int, *, sums_wanted: bool) -> bool:
    """Whether a round is free to use some of an upload's `count` gradients, and drop the rest.

    That needs one of the upload's `rows`, or vectors, for each gradient. If the server asked for
    sums, a single row is a sum even when it holds one gradient.
    """
    return rows == count and not sums_wanted


def count_up(used: Iterable[Draws]) -> dict[int, int]:
    """Returns each worker's total number of gradients in these draws."""
    counts: dict[int, int] = {}
    for draws in used:
        counts[draws.worker] = counts.get(draws.worker, 0) + draws.size
    return counts


@dataclass(frozen=True, slots=True)
class Drop:
    """Dismiss a worker that keeps failing. The coordinator has already removed it."""

    worker: int


@dataclass(frozen=True, slots=True)
class Diverged:
    """End the run, because no worker has a finite gradient at this point."""


Command: TypeAlias = Compute | Upload | Cancel | Keep | Step | Drop | Diverged
