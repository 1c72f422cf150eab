"""One worker's connection in virtual time, with its delay, bandwidth and faults."""

from collections import deque
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from rennala_core.simulator.event_queue import Action, EventQueue
from rennala_core.spec.faults import Conditions

Message: TypeAlias = tuple[int, Action]  # its bytes, and what its arrival does


class Direction:
    """It asks `source` for a message whenever it is free. They arrive in order, or not at all."""

    def __init__(
        self,
        events: EventQueue,
        conditions: Conditions,
        rng: np.random.Generator,
        source: Callable[[], Message | None],
    ) -> None:
        self._events, self._conditions, self._rng, self._source = events, conditions, rng, source
        self.reset()

    def reset(self) -> None:
        """Lose everything on the way, as a broken connection does."""
        self._flying: deque[Action] = deque()
        self._arrived: deque[Action] = deque()
        self._sending = False
        self._last_arrival = 0.0

    def flow(self) -> None:
        """Move whatever can move. A frozen worker's connection looks like a partitioned one."""
        if self._conditions.has("partition", "freeze", "kill", "disconnect"):
            return
        while self._arrived:
            self._arrived.popleft()()
        while not self._sending and (message := self._source()):
            self._transmit(*message)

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
