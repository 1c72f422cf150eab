"""Links, `[[faults]]` and `[chaos]`, and what they mean for one worker as time goes on."""

import heapq
import math
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeAlias

from pydantic import BeforeValidator, Field, model_validator

from rennala_core.seeds import Purpose, rng_for
from rennala_core.spec.base import Duration, Interval, Seconds, Table, one_of

KINDS = ("kill", "freeze", "disconnect", "partition", "delay")
SIGNAL_KINDS = ("kill", "freeze")  # the rest act on the link

Target: TypeAlias = int | Literal["server"]
Kind = Annotated[str, one_of(*KINDS)]


class Link(Table):
    """Each way. A message takes `delay` ± `jitter`, uniformly, after its bytes have been sent."""

    delay: Seconds = 0.0
    jitter: Seconds = 0.0
    bandwidth: Annotated[float, Field(ge=1)] | None = None  # bytes a second

    def latency(self, uniform: float) -> float:
        return max(0.0, self.delay + self.jitter * (2 * uniform - 1))

    def sending_time(self, size: int) -> float:
        return size / self.bandwidth if self.bandwidth else 0.0


def _read_target(target: Any) -> Any:
    if target == "server" or (type(target) is int and target >= 0):
        return target
    raise ValueError(f'should be a worker\'s number or "server", not {target!r}')


class Fault(Link):
    at: Seconds = 0.0
    worker: Annotated[int | str, BeforeValidator(_read_target)] = 0
    kind: Kind = "kill"
    duration: Duration | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        has_link = bool(self.delay or self.jitter or self.bandwidth)
        if has_link and self.kind != "delay":
            raise ValueError('delay, jitter and bandwidth belong to kind = "delay"')
        if self.kind == "delay" and not self.model_fields_set & Link.model_fields.keys():
            raise ValueError('a "delay" fault needs a delay, a jitter or a bandwidth')
        return self

    @property
    def end(self) -> float:
        return self.at + (self.duration or math.inf)


class Chaos(Table):
    every: Interval = 5.0
    duration: Interval = 1.0
    kinds: Annotated[list[Kind], Field(min_length=1)] = list(KINDS)


class Change(NamedTuple):
    time: float
    begins: bool
    fault: Fault

    @property
    def event(self) -> str:
        return "fault" if self.begins else "heal"


def changes_of(faults: Iterable[Fault]) -> Iterator[Change]:
    """The beginnings and ends, in time order, of faults that are sorted by their beginnings."""
    ends: list[tuple[float, int, Fault]] = []
    for order, fault in enumerate(faults):
        while ends and ends[0][0] <= fault.at:
            time, _, ended = heapq.heappop(ends)
            yield Change(time, False, ended)
        yield Change(fault.at, True, fault)
        if fault.duration:
            heapq.heappush(ends, (fault.end, order, fault))
    yield from (Change(time, False, fault) for time, _, fault in sorted(ends))


class FaultPlan(Table):
    """All that will be done to one worker. Its supervisor and the simulator both follow this."""

    worker: int
    workers: int
    seed: int
    link: Link | None
    faults: list[Fault]
    chaos: Chaos | None

    def changes(self) -> Iterator[Change]:
        """Every beginning and end of a fault, in time order. Under chaos there is no last one."""
        listed = sorted(self.faults, key=lambda fault: fault.at)
        return changes_of(heapq.merge(listed, self._drawn(), key=lambda fault: fault.at))

    def _drawn(self) -> Iterator[Fault]:
        """This worker's share of a Poisson process over the whole cluster."""
        rng, time = rng_for(self.seed, Purpose.CHAOS, self.worker), 0.0
        while self.chaos:
            time += rng.exponential(self.chaos.every * self.workers)
            kind = self.chaos.kinds[rng.integers(len(self.chaos.kinds))]
            yield Fault.model_construct(
                at=time,
                worker=self.worker,
                kind=kind,
                duration=rng.exponential(self.chaos.duration),
                delay=rng.uniform(0.01, 0.2) if kind == "delay" else 0.0,
            )


class Conditions:
    """The faults in force on one worker. They may overlap."""

    def __init__(self, link: Link | None) -> None:
        self._link = link or Link()
        self.active: list[Fault] = []

    def apply(self, change: Change) -> None:
        if change.begins:
            self.active.append(change.fault)
        else:
            self.active.remove(change.fault)

    def has(self, *kinds: str) -> bool:
        return any(fault.kind in kinds for fault in self.active)

    @property
    def link(self) -> Link:
        return next((fault for fault in reversed(self.active) if fault.kind == "delay"), self._link)
