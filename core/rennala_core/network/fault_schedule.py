"""Works out when each injected fault begins and ends.

A fault may be listed in `[[faults]]`, repeat at an interval, be drawn at random under `[chaos]`, or
be added by an operator in mid-run. This module only orders those events. A supervisor, the server,
the launcher or the simulator carries them out.
"""

import heapq
import math
from collections.abc import Container, Iterable, Iterator
from itertools import count
from typing import NamedTuple

from rennala_core.seeds import Purpose, rng_for
from rennala_core.spec.faults import Emulation, Fault


class Change(NamedTuple):
    """The beginning or the end of a fault."""

    time: float
    begins: bool
    fault: Fault

    @property
    def event(self) -> str:
        """The name of this change in the run's log of events."""
        return "fault" if self.begins else "heal"


class _Due(NamedTuple):
    """A change that is still to come. At the same time, ends sort before beginnings."""

    time: float
    begins: bool
    order: int  # unique, so that the fields after it are never compared
    fault: Fault
    following: Iterator[Fault]  # the later faults of the same series


class RoundFaults:
    """Holds the faults that have a `round`, and gives each its start time when that round ends.

    A round can end twice, because a restarted server goes back to its checkpoint. Its faults begin
    only the first time. `fired` names the rounds whose faults began before this object was made.
    """

    def __init__(self, faults: Iterable[Fault], fired: Container[int | None] = ()) -> None:
        self._waiting: dict[int, list[Fault]] = {}
        for fault in faults:
            if fault.round and fault.round not in fired:
                self._waiting.setdefault(fault.round, []).append(fault)

    def round_ended(self, round: int, now: float) -> list[Fault]:
        """Returns the faults that waited for this round, each set to begin at `now`."""
        return [fault.beginning_at(now) for fault in self._waiting.pop(round, ())]


class FaultSchedule:
    """A queue of the changes that are still to come, in order of time.

    A series of faults may be endless, so each series is read one fault ahead. `drawn` is such a
    series, of the random faults under `[chaos]`. A fault that has a `round` is ignored here, until
    `RoundFaults` has given it a time and the caller adds it.
    """

    def __init__(self, faults: Iterable[Fault], drawn: Iterator[Fault] | None = None) -> None:
        self._due: list[_Due] = []  # a heap
        self._order = count()
        for fault in faults:
            if not fault.round:
                self.add(fault)
        self._add_next(drawn or iter(()))

    @staticmethod
    def of(emulation: Emulation) -> "FaultSchedule":
        """Returns the schedule of one worker: its listed faults, and those drawn for it."""
        return FaultSchedule(emulation.faults, _drawn(emulation))

    @property
    def next_time(self) -> float:
        return self._due[0].time if self._due else math.inf

    def add(self, fault: Fault) -> None:
        """Schedules a fault, with its repeats if it has `every`."""
        times = count(fault.at, fault.every) if fault.every else [fault.at]
        self._add_next(map(fault.beginning_at, times))

    def heal(self, time: float, kind: str | None = None) -> None:
        """Makes the faults in force, or those of one kind, end by `time`. Later faults are kept."""

        def healed(each: _Due) -> _Due:
            is_kept = each.begins or kind not in (None, each.fault.kind)
            return each if is_kept else each._replace(time=min(each.time, time))

        self._due = list(map(healed, self._due))
        heapq.heapify(self._due)

    def pop(self) -> Change:
        """Removes and returns the next change. If a fault begins, this schedules its end."""
        time, begins, _, fault, following = heapq.heappop(self._due)
        if begins:
            self._push(fault.end, fault, following, begins=False)
            self._add_next(following)
        return Change(time, begins, fault)

    def _add_next(self, faults: Iterator[Fault]) -> None:
        if fault := next(faults, None):
            self._push(fault.at, fault, faults, begins=True)

    def _push(self, time: float, fault: Fault, following: Iterator[Fault], *, begins: bool) -> None:
        heapq.heappush(self._due, _Due(time, begins, next(self._order), fault, following))


def _drawn(emulation: Emulation) -> Iterator[Fault]:
    """Yields the `[chaos]` faults that strike this worker, without end.

    Faults strike the whole cluster as a Poisson process. If each fault strikes several workers
    together, all workers read one random stream, and keep the faults that chose them. If each
    strikes a single worker, every worker has its own stream at 1/n of the rate, which takes n times
    fewer draws.
    """
    if (chaos := emulation.chaos) is None or not chaos.kinds:
        return
    alone = chaos.together == 1
    stream = (emulation.worker,) if alone else ()
    rng = rng_for(emulation.seed, Purpose.CHAOS, *stream)
    time = 0.0
    while True:
        time += rng.exponential(chaos.every * (emulation.workers if alone else 1))
        kind = chaos.kinds[rng.integers(len(chaos.kinds))]
        keys = {"at": time, "kind": kind, "duration": rng.exponential(chaos.duration)}
        if kind == "delay":
            keys["extra_delay"] = rng.uniform(0.01, 0.2)  # seconds
        if alone or emulation.worker in rng.choice(
            emulation.workers, chaos.together, replace=False
        ):
            yield Fault.model_construct(worker=emulation.worker, **keys)  # type: ignore[arg-type]
