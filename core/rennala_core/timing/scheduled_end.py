"""Says when a round is due to end, so that a scheduled outage is not mistaken for a stall."""

import math
from collections.abc import Mapping

from rennala_core.methods.base import AnyMethod, AsyncMethod, Method
from rennala_core.power.cost import CostKey
from rennala_core.power.schedule import Power
from rennala_core.timing.predictor import Predictor


def scheduled_end(
    method: AnyMethod, powers: Mapping[int, Power], start: float, round: int, batch_size: int
) -> float:
    """Returns when these workers alone would end that round, if it began at `start`.

    Infinity means never. An asynchronous method's round ends with the first gradient of any worker.
    An algorithm may wait for anything, so it has until the last worker could finish a whole batch.
    """
    if isinstance(method, Method):
        return Predictor(method, powers).round_end(start, round)
    works = (power.begin(start, CostKey(round)) for power in powers.values())
    if isinstance(method, AsyncMethod):
        return min((work.finish(1) for work in works), default=math.inf)
    ends = (work.finish(count) for work in works for count in (1, batch_size))
    return max(filter(math.isfinite, ends), default=math.inf)
