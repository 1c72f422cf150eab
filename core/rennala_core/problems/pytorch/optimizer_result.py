"""What a factory's `optimizer` returns: our pair, or any shape of Lightning's."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch.optim import Optimizer

from rennala_core.errors import InputError, suggest

_SCHEDULER_KEYS = ("scheduler", "interval", "frequency", "name", "monitor", "strict")


class Schedule(NamedTuple):
    scheduler: Any
    interval: str  # "step", "epoch", or "" if it was not said
    frequency: int = 1


def read_optimizers(made: Any, name: str) -> tuple[list[Optimizer], list[Schedule]]:
    optimizers, schedules = _parts(made, name)
    if not optimizers or not all(isinstance(each, Optimizer) for each in optimizers):
        raise InputError(
            f"{name} returned {made!r:.80}; return a torch.optim.Optimizer, "
            "(optimizer, scheduler), or what Lightning's configure_optimizers may"
        )
    for each in *optimizers, *(schedule.scheduler for schedule in schedules):
        if needed := _needed_by_step(each):
            raise InputError(
                f"{name}: {type(each).__name__} cannot be used, because its step() needs "
                f"{needed}; choose one that steps with no argument"
            )
    return optimizers, schedules


def _parts(made: Any, name: str) -> tuple[list[Any], list[Schedule]]:
    match made:
        case {"optimizer": optimizer, **rest}:
            for key in rest.keys() - {"lr_scheduler", "monitor"}:
                raise InputError(
                    f"{name} returned the key {key!r}; {suggest(str(key), ['lr_scheduler'])}"
                )
            given = rest.get("lr_scheduler")
            return [optimizer], [] if given is None else [_schedule(given, name)]
        case [[*optimizers], [*schedulers]]:
            return optimizers, [_schedule(each, name) for each in schedulers]
        case [Optimizer() as optimizer, None]:
            return [optimizer], []
        case [Optimizer() as optimizer, {"scheduler": _} as table]:
            return [optimizer], [_schedule(table, name)]
        case [Optimizer() as optimizer, second] if not isinstance(second, Optimizer | Mapping):
            return [optimizer], [Schedule(second, "")]
        case [*several]:
            parts = [_parts(each, name) for each in several]
            return [o for part in parts for o in part[0]], [s for part in parts for s in part[1]]
    return [made], []


def _schedule(given: Any, name: str) -> Schedule:
    table = given if isinstance(given, Mapping) else {"scheduler": given}
    for key in table.keys() - {*_SCHEDULER_KEYS, "reduce_on_plateau"}:
        raise InputError(f"{name} returned the key {key!r}; {suggest(key, _SCHEDULER_KEYS)}")
    interval, frequency = table.get("interval", "epoch"), table.get("frequency", 1)
    if interval not in ("step", "epoch") or not isinstance(frequency, int) or frequency < 1:
        raise InputError(
            f'{name}: a scheduler\'s interval is "step" or "epoch", and its frequency a whole '
            f"number above 0, not {interval!r} and {frequency!r}"
        )
    return Schedule(table.get("scheduler"), interval, frequency)


def _needed_by_step(stepping: Any) -> str | None:
    try:
        inspect.signature(type(stepping).step).bind(stepping)
    except AttributeError:
        return "to exist"
    except TypeError as error:
        return "a closure" if "closure" in str(error) else str(error).rpartition(": ")[2]
    return None
