"""The collection loops, as state machines: an event goes in, and commands come out.

The gRPC server drives a coordinator with sockets, and the simulator drives it with a heap. It has
no timers and sees no tensors. Progress never depends on noticing that a worker has died.
"""

from collections.abc import Callable

from rennala_core.coordinator.asynchronous import AsyncCoordinator
from rennala_core.coordinator.base import Coordinator
from rennala_core.coordinator.late import LateCoordinator
from rennala_core.coordinator.overlap import OverlapCoordinator, RoundPlans
from rennala_core.coordinator.planner import Planner
from rennala_core.coordinator.rounds import RoundCoordinator
from rennala_core.methods.base import AsyncMethod, Method

__all__ = ["Coordinator", "coordinator_for"]


def coordinator_for(
    method: Method | AsyncMethod,
    first_round: int,
    distance: Callable[[int], float],
    late: int = 0,
    planner: Planner | None = None,
    plans: RoundPlans | None = None,
) -> Coordinator:
    """`distance(k)` is how far the point of round k lies from the current point.

    With `plans`, rounds overlap.
    """
    if isinstance(method, Method):
        if plans:
            return OverlapCoordinator(method, first_round, plans)
        if late:
            return LateCoordinator(method, first_round, planner or Planner(), late)
        return RoundCoordinator(method, first_round, planner or Planner())
    return AsyncCoordinator(method, first_round, distance)
