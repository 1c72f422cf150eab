"""What a coordinator asks of its driver, which carries the commands out in order."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias


class Job(NamedTuple):
    """Gradients number `first`, `first` + 1, … at the point of `round`, and at most `limit`.

    Ids only grow. A worker's new job replaces its old one, whose gradients then count for nothing.
    """

    id: int
    round: int
    first: int
    limit: int | None


class Draws(NamedTuple):
    """Consecutive gradients of one worker at one point: enough to compute them again."""

    worker: int
    round: int
    first: int
    size: int


@dataclass(frozen=True, slots=True)
class Compute:
    """Send the current point and this job to a worker or, with None, to all who are present."""

    worker: int | None
    job: Job


@dataclass(frozen=True, slots=True)
class Upload:
    """Ask a worker for the sum that it has announced."""

    worker: int
    job: int


@dataclass(frozen=True, slots=True)
class Cancel:
    worker: int
    job: int


@dataclass(frozen=True, slots=True)
class Keep:
    """Add the first `count` gradients of the delivery in hand to the worker's sum."""

    worker: int
    count: int


@dataclass(frozen=True, slots=True)
class Step:
    """End `round`. Step on Σ weights[i]·(sum of worker i), by `factor` times the step size.

    `used` has an entry for each delivery, in the order of arrival, which fixes the rounding.
    """

    round: int
    used: tuple[Draws, ...]
    weights: dict[int, float]
    factor: float = 1.0

    @property
    def counts(self) -> dict[int, int]:
        counts: dict[int, int] = {}
        for draws in self.used:
            counts[draws.worker] = counts.get(draws.worker, 0) + draws.size
        return counts


@dataclass(frozen=True, slots=True)
class Drop:
    """Dismiss a worker that keeps failing. It is no longer present."""

    worker: int


@dataclass(frozen=True, slots=True)
class Diverged:
    """No worker has a finite gradient at this point."""


Command: TypeAlias = Compute | Upload | Cancel | Keep | Step | Drop | Diverged
