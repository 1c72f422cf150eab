"""The tables that inject faults, `[[faults]]` and `[chaos]`, and what they mean for one worker."""

import math
from typing import Annotated, Any, Literal, Self, TypeAlias

from pydantic import (
    BeforeValidator,
    Field,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from rennala_core import limits
from rennala_core.spec.base import Duration, Interval, Seconds, Table, Whole, one_of
from rennala_core.spec.links import WAYS, Delay, Link, Port

KINDS = ("kill", "freeze", "disconnect", "partition", "delay")
SIGNAL_KINDS = ("kill", "freeze")  # these signal the process; the others act on its link
LINK_KEYS = ("delay", "jitter", "bandwidth", "extra_delay")  # what a "delay" fault may set

Target: TypeAlias = int | Literal["server"]
Kind = Annotated[str, one_of(*KINDS)]


def _read_target(target: Any) -> Any:
    numbers = target if isinstance(target, list) else [target]
    if target == "server" or (numbers and all(type(n) is int and n >= 0 for n in numbers)):
        return target
    raise ValueError(f'should be a worker\'s number, a list of them, or "server", not {target!r}')


class Fault(Port):
    """One `[[faults]]` table: something that is done to a worker, to several, or to the server.

    The fault begins `at` a time on the run's clock, or when `round` ends. It lasts for `duration`
    seconds, or for ever without that key. With `every`, it comes again that many seconds after it
    began. A "delay" fault replaces the link's `delay`, `jitter` or `bandwidth`, or adds
    `extra_delay`. docs/faults.md describes each kind.
    """

    at: Seconds = 0.0
    round: Annotated[Whole, Field(ge=1, le=limits.ROUNDS)] | None = None
    every: Interval | None = None
    worker: Annotated[int | list[int] | str, BeforeValidator(_read_target)] = 0
    kind: Kind = "kill"
    duration: Duration | None = None
    direction: Annotated[str, one_of(*WAYS)] | None = None
    delay: Delay = 0.0
    jitter: Seconds = 0.0
    extra_delay: Seconds = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(self.named.values()) and self.kind != "delay":
            raise ValueError('delay, jitter and bandwidth belong to kind = "delay"')
        if self.kind == "delay" and not self.named:
            raise ValueError('a "delay" fault needs a delay, a jitter or a bandwidth')
        if self.direction and self.kind not in ("partition", "delay"):
            raise ValueError(f"a {self.kind} has no direction; only a partition or a delay has")
        if self.round and self.at:
            raise ValueError("give it `at` or `round`, and not both")
        if self.every and not (self.duration and self.duration <= self.every):
            raise ValueError("a fault that repeats needs a duration, no longer than `every`")
        return self

    @model_serializer(mode="wrap")
    def _leave_unnamed_keys_out(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Omits the link keys that were not given, or their defaults would override the link."""
        unnamed = set(LINK_KEYS) - self.named.keys()
        return {key: value for key, value in dump(self).items() if key not in unnamed}

    @property
    def named(self) -> dict[str, Any]:
        """The link keys that this fault sets, with their values."""
        given = ((key, getattr(self, key)) for key in LINK_KEYS if key in self.model_fields_set)
        return {key: value for key, value in given if value is not None}

    @property
    def numbers(self) -> dict[str, float] | None:
        """The link keys of a "delay" fault whose values are all plain numbers, or else None."""
        varies_over_time = bool(self.tables())
        return self.named if self.kind == "delay" and not varies_over_time else None

    @property
    def end(self) -> float:
        return self.at + (self.duration or math.inf)

    @property
    def strikes_server_process(self) -> bool:
        return self.worker == "server" and self.kind in SIGNAL_KINDS

    def workers(self, size: int) -> list[int]:
        """Returns the workers whose supervisors apply this fault, in a run of `size` ranks.

        A fault on the server's link is applied to every worker's link.
        """
        if isinstance(self.worker, str):
            return [] if self.strikes_server_process else list(range(size))
        return [*dict.fromkeys(self.worker)] if isinstance(self.worker, list) else [self.worker]

    def beginning_at(self, time: float) -> Self:
        """Returns a copy that begins at `time`, and waits for no round."""
        return self.model_copy(update={"at": time, "round": None})


class Chaos(Table):
    """The `[chaos]` table, which injects faults at random times."""

    every: Interval = 5.0  # mean seconds between faults, in the whole cluster
    duration: Interval = 1.0  # mean seconds that a fault lasts
    kinds: list[Kind] = Field(default_factory=lambda: list(KINDS))  # none, for a study's baseline
    together: Annotated[Whole, Field(ge=1)] = 1  # how many workers each fault strikes


class Emulation(Table):
    """The link and the faults to emulate for one rank. Its supervisor or the simulator does so."""

    worker: int
    workers: int  # the number of ranks in the run
    seed: int
    link: Link | None = None
    faults: list[Fault] = Field(default_factory=list)
    chaos: Chaos | None = None
