"""Saying when a link is wasting a worker, and which settings would help."""

import math
from typing import NamedTuple

from rennala_core.methods.base import Method
from rennala_core.spec.experiment import Experiment, method_of

ROUNDS_SEEN = 3  # before there is anything to say
_SHORTEST_TRIP = 0.1  # seconds; a busy machine can account for less than this
_ROUND_IN_TRIPS = 12  # so that transfers take under a tenth of the time
_ROUND_IN_GRADIENTS = 4  # of a worker that is to be worth having


class Pace(NamedTuple):
    worker: int
    rate: float | None  # gradients a second, if known
    trip: float  # seconds to get a point and to send a sum back
    computed: int
    used: int

    def is_held_up(self, round: float) -> bool:
        is_wasted = self.computed >= 16 and self.used < self.computed / 2
        is_worth_saying = max(self.trip, round) > _SHORTEST_TRIP / 2
        return self.trip > max(round / 2, _SHORTEST_TRIP) or (is_wasted and is_worth_saying)


def advise(
    experiment: Experiment, paces: list[Pace], round: float, int8_share: float
) -> str | None:
    """`round` is in seconds, and `int8_share` is how much of a trip's bytes int8 would leave."""
    rates = [pace.rate for pace in paces if pace.rate]
    held_up = [pace for pace in paces if pace.is_held_up(round)]
    if not held_up or not rates or not isinstance(method_of(experiment), Method):
        return None
    worst, usual = max(held_up, key=lambda pace: pace.trip), sum(rates) / len(rates)
    narrows = int8_share < 0.6 and worst.trip > _SHORTEST_TRIP
    trip = worst.trip * (int8_share if narrows else 1)
    wanted = max(_ROUND_IN_TRIPS * trip, _ROUND_IN_GRADIENTS / (worst.rate or usual))
    size, now = math.ceil(wanted * usual * len(paces) / 8) * 8, experiment.method.batch_size
    settings = ['method.precision = "int8"'] * narrows
    settings += [f"method.batch_size = {size}"] * (size > now)
    found = (
        f"warning: worker {worst.worker} takes {worst.trip:.2g} s to get a point and send back its "
        f"gradients, and a round takes {round:.2g} s. It has finished {worst.computed:,} "
        f"gradients, of which {worst.used:,} were used"
    ) + f"; {len(held_up)} workers are held up in all" * (len(held_up) > 1)
    if not settings:
        return f"{found}."
    remedy = f"Try {' and '.join(settings)}"
    if size > 2 * now and not experiment.local:
        remedy += ", with a [local] table, so that each gradient is still a step"
        remedy += " (see docs/slow-links.md)"
    elif experiment.local and (late := math.ceil(2 * worst.trip / round)) > experiment.local.late:
        remedy += f"; or, to keep these rounds, local.late = {late}"
    return f"{found}. {remedy}."
