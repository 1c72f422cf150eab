"""One worker's connection in virtual time, with its delay, bandwidth and faults."""

from collections import deque
from collections.abc import Callable

import numpy as np

from rennala_core.simulator.event_queue import Action, EventQueue
from rennala_core.spec.faults import Conditions


class Direction:
    """Messages arrive in the order in which they were sent, or not at all."""

    def __init__(
        self, events: EventQueue, conditions: Conditions, rng: np.random.Generator
    ) -> None:
        self._events = events
        self._conditions = conditions
        self._rng = rng
        self.reset()

    def reset(self) -> None:
        """Lose everything on the way, as a broken connection does."""
        self._unsent: deque[tuple[Callable[[], int | None], Action]] = deque()
        self._flying: deque[Action] = deque()
        self._arrived: deque[Action] = deque()
        self._sending = False
        self._last_arrival = 0.0

    def send(self, size: Callable[[], int | None], deliver: Action) -> None:
        """`size` is asked when the message's turn comes, and is None if it is no longer wanted."""
        self._unsent.append((size, deliver))
        self.flow()

    def flow(self) -> None:
        """Move whatever can move. A frozen worker's connection looks like a partitioned one."""
        if self._conditions.has("partition", "freeze"):
            return
        while self._arrived:
            self._arrived.popleft()()
        while self._unsent and not self._sending:
            measure, deliver = self._unsent.popleft()
            if (size := measure()) is not None:
                self._transmit(size, deliver)

    def _transmit(self, size: int, deliver: Action) -> None:
        link, flying = self._conditions.link, self._flying
        sent = self._events.now + link.sending_time(size)
        self._last_arrival = max(self._last_arrival, sent + link.latency(self._rng.random()))
        self._sending = sent > self._events.now
        flying.append(deliver)

        def free() -> None:
            if flying is self._flying:
                self._sending = False
                self.flow()

        def arrive() -> None:
            if flying is self._flying:
                self._arrived.append(flying.popleft())
                self.flow()

        if self._sending:
            self._events.add(sent, free)
        self._events.add(self._last_arrival, arrive)
