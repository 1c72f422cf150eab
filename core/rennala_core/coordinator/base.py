"""The events that every coordinator accepts, and the bookkeeping that all coordinators need."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

from rennala_core.coordinator.commands import Cancel, Command, Diverged, Drop, Job, Plan, Segment

MAX_FAILURES = 5  # in a row, before a worker is dropped


class Coordinator(ABC):
    """Tracks which workers are present, which are resting, and which keep failing.

    Each event method returns the commands that the driver must carry out. A `worker` is a rank, and
    an integer `job` is a job's id. A *resting* worker is connected but has no job, because an
    operator cancelled it or the planner left it out of the round. It normally rests until the next
    point, but is woken as soon as the round cannot end without it.

    Subclasses decide which jobs are issued, and what a delivery leads to.
    """

    def __init__(self, first_round: int) -> None:
        self.round = first_round
        self.plan: Plan | None = None  # this round's settings, under overlap
        self.started = False
        self.present: set[int] = set()
        self.resting: set[int] = set()
        self._failures: dict[int, int] = {}  # each worker's failures in a row
        # The workers whose last gradient in this round was not finite.
        self._not_finite: set[int] = set()
        self._jobs_issued = 0

    # Events

    def start(self) -> list[Command]:
        """Begins the first round with the workers that have joined so far."""
        self.started = True
        return self._begin()

    def joined(self, worker: int) -> list[Command]:
        """Adds a worker, and gives it a job if the run has started."""
        self.present.add(worker)
        self.resting.discard(worker)
        return self._assign(worker) if self.started else []

    def left(self, worker: int) -> list[Command]:
        """Removes a worker. The gradients that it has already delivered still count."""
        self.present.discard(worker)
        self.resting.discard(worker)
        self._withdraw(worker)
        return self._wake_if_needed()

    def cancelled(self, worker: int) -> list[Command]:
        """Cancels a worker's job at an operator's request, and lets the worker rest."""
        job = self.job_of(worker)
        cancel = Cancel(worker, job.id if job else 0)  # ids count from 1, so 0 names no job
        if not self.started or worker not in self.present:
            return [cancel]
        self._withdraw(worker)
        self.resting.add(worker)
        return [cancel, *self._wake_if_needed()]

    def wake(self, workers: Iterable[int] | None = None) -> list[Command]:
        """Gives a job to each of `workers` that is resting. None means all resting workers."""
        woken = self.resting.intersection(self.resting if workers is None else workers)
        self.resting -= woken
        return [command for worker in sorted(woken) for command in self._assign(worker)]

    def announced(self, worker: int, job: int, end: int) -> list[Command]:
        """Handles a worker's announcement that its sum holds the job's gradients before `end`.

        An `end` of 0 means that the job has nothing to send.
        """
        return self.finished(worker, job, end) if end else self.came_to_nothing(worker, job)

    def finished(self, worker: int, job: int, end: int) -> list[Command]:
        """Notes that the worker's sum now holds the job's gradients before index `end`."""
        return []

    def came_to_nothing(self, worker: int, spent: int | None = None) -> list[Command]:
        """Notes that an `Upload` was answered with no usable gradients.

        Either the delivery could not be used, or the worker said that job `spent` has nothing left
        to send.
        """
        return []

    def delivered(
        self,
        worker: int,
        job: int,
        first: int,
        count: int,
        divisible: bool = False,
        segments: tuple[Segment, ...] = (),
    ) -> list[Command]:
        """Counts `count` gradients, from index `first`, that have arrived and passed their checks.

        `divisible` means that they came as a row each and not as one sum, so the round may use only
        the first few. `segments` is the worker's step log, if it takes local steps. The delivery is
        ignored unless the coordinator `wants` it.
        """
        if not self.wants(worker, job, first):
            return []
        self._forgive(worker)
        return self._accept(worker, count, divisible, segments)

    def failed(self, worker: int, job: int, count: int, not_finite: bool = False) -> list[Command]:
        """Skips a job's next `count` gradients, which the server refused or which raised an error.

        The worker gets a new job, or is dropped after `MAX_FAILURES` failures in a row. The run has
        diverged once the last gradient of every present worker is not finite.
        """
        current = self.job_of(worker)
        if current is None or current.id != job:
            return []
        failures = self._failures.get(worker, 0) + 1
        self._failures[worker] = failures
        if not_finite:
            self._not_finite.add(worker)
            # A lone worker gets a second draw, in case its first was only an unlucky sample.
            is_repeated = failures > 1 or len(self._not_finite) > 1
            if is_repeated and self._not_finite >= self.present:
                return [Diverged()]
        self._skip(worker, count)
        if failures < MAX_FAILURES:
            return self._assign(worker)
        del self._failures[worker]
        return [Drop(worker), *self.left(worker)]

    # Questions

    def wants(self, worker: int, job: int, first: int) -> Job | None:
        """Returns the job if it still counts and `first` is the next index due, or else None."""
        current = self.job_of(worker)
        if current and current.id == job and first == self._next_index(worker):
            return current
        return None

    @abstractmethod
    def job_of(self, worker: int) -> Job | None:
        """Returns the worker's current job, or None if it has no job."""

    @abstractmethod
    def rounds_in_use(self) -> Iterable[int]:
        """Returns the rounds at whose points some worker is computing."""

    @abstractmethod
    def waiting_for(self) -> list[int]:
        """Returns the workers without which this round cannot end, and which have given nothing."""

    def check(self) -> None:
        """Asserts the invariants. The tests call this after every event."""
        assert self.resting <= self.present
        assert all(self.job_of(worker) is None for worker in self.resting)
        assert all(0 < failures < MAX_FAILURES for failures in self._failures.values())
        assert not self.resting or self._can_end()

    # What differs between methods that work in rounds and asynchronous ones

    @abstractmethod
    def _begin(self) -> list[Command]:
        """Puts the workers to work at the current point."""

    @abstractmethod
    def _assign(self, worker: int) -> list[Command]:
        """Gives one worker a new job at the current point."""

    @abstractmethod
    def _withdraw(self, worker: int) -> None:
        """Takes a worker's job away. Whatever the worker has not delivered no longer counts."""

    @abstractmethod
    def _accept(
        self, worker: int, count: int, divisible: bool, segments: tuple[Segment, ...]
    ) -> list[Command]:
        """Counts a wanted delivery, and steps if the method says so."""

    @abstractmethod
    def _skip(self, worker: int, count: int) -> None:
        """Moves the worker's next index past `count` gradients."""

    @abstractmethod
    def _next_index(self, worker: int) -> int:
        """Returns the index at which the worker's next delivery must begin."""

    @abstractmethod
    def _can_end(self) -> bool:
        """Whether the workers that have a job could end the round by themselves."""

    def _forgive(self, worker: int) -> None:
        """Forgets a worker's failures, since it has delivered."""
        self._failures.pop(worker, None)
        self._not_finite.discard(worker)

    def _wake_if_needed(self) -> list[Command]:
        """Wakes all resting workers if the round cannot end without them."""
        return self.wake() if self.resting and not self._can_end() else []

    def _new_job(self, first: int, limit: int | None) -> Job:
        return Job(self._new_id(), self.round, first, limit)

    def _new_id(self) -> int:
        self._jobs_issued += 1
        return self._jobs_issued

    def _next_round(self) -> None:
        self.round += 1
        self._not_finite.clear()
