"""Links in virtual time: bandwidths that connections share, and the bytes on each connection."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from rennala_core.network.conditions import Arrivals, Conditions
from rennala_core.network.shaper import Shaper
from rennala_core.power.schedule import Power
from rennala_core.simulator.event_queue import Action, EventQueue
from rennala_core.spec.links import Way

_PIECES = 4  # of a frame that crosses two bandwidths, so that the second need not wait for it all


class Bottleneck:
    """One direction of a worker's link, or of the server's port."""

    def __init__(self, events: EventQueue, bandwidth: Power | None) -> None:
        self._events, self.bandwidth = events, bandwidth
        self._shaper: Shaper[Action] = Shaper(bandwidth)
        self._alarm = math.inf

    def cross(self, connection: "Pipe", size: int, then: Action) -> None:
        if self.bandwidth is None and self._alarm == math.inf:
            return then()
        self._shaper.add(connection, size, then, self._events.now)
        return self._set_alarm()

    def change(self, bandwidth: Power | None) -> None:
        self.bandwidth = bandwidth
        self._shaper.change(bandwidth, self._events.now)
        self._set_alarm()

    def drop(self, connection: "Pipe") -> None:
        self._shaper.drop(connection, self._events.now)
        self._set_alarm()

    def _set_alarm(self) -> None:
        if (time := self._shaper.next_time) != self._alarm:
            self._alarm = time
            self._events.add(time, partial(self._ring, time))

    def _ring(self, time: float) -> None:
        if time == self._alarm:
            crossed = self._shaper.take(self._events.now)
            self._alarm = -math.inf  # what is sent meanwhile goes behind these
            for _, then in crossed:
                then()
            self._set_alarm()


class Route:
    """One direction between a worker and the server, which both its connections take."""

    def __init__(
        self, events: EventQueue, conditions: Conditions, way: Way, port: Bottleneck
    ) -> None:
        self.events, self.conditions, self.way, self.port = events, conditions, way, port
        self.link = Bottleneck(events, conditions.paths[way].bandwidth)
        self.is_heard = True  # by its receiver
        self.has_sender = True

    def update(self) -> None:
        """To be called when the conditions have changed."""
        path = self.conditions.paths[self.way]
        frozen = {f.strikes_server_process for f in self.conditions.active if f.kind == "freeze"}
        self.is_heard = not path.is_cut and (self.way == "up") not in frozen
        self.has_sender = (self.way == "down") not in frozen
        self.link.change(path.bandwidth)


class Pipe:
    """One direction of one connection. Messages arrive in order, or not at all."""

    def __init__(self, route: Route, rng: np.random.Generator) -> None:
        self.route, self._arrivals = route, Arrivals(rng)
        self._flying: deque[Action] = deque()
        self._arrived: deque[Action] = deque()
        self._is_open = True

    def send(self, size: int, arrive: Action) -> None:
        route = self.route
        pieces = _PIECES if route.port.bandwidth and route.link.bandwidth and size > 1024 else 1
        for piece in range(pieces):
            part, then = (size + piece) // pieces, arrive if piece == pieces - 1 else _nothing
            if route.way == "up":
                self._cross_link(part, partial(route.port.cross, self, part, self._landing(then)))
            else:
                route.port.cross(self, part, partial(self._cross_link, part, self._landing(then)))

    def flow(self) -> None:
        while self._arrived and self._is_open and self.route.is_heard:
            self._arrived.popleft()()

    def close(self) -> None:
        """Lose everything on the way, as a broken connection does."""
        self._is_open = False
        self.route.link.drop(self)
        self.route.port.drop(self)

    def _cross_link(self, size: int, then: Action) -> None:
        self.route.link.cross(self, size, partial(self._fly, self.route.events.now, then))

    def _fly(self, queued: float, then: Action) -> None:
        route = self.route
        self._flying.append(then)
        due = self._arrivals.after(route.conditions.paths[route.way], queued, route.events.now)
        route.events.add(due, self._come_down)

    def _come_down(self) -> None:
        if self._is_open:
            self._flying.popleft()()

    def _landing(self, arrive: Action) -> Callable[[], None]:
        def land() -> None:
            self._arrived.append(arrive)
            self.flow()

        return land


def _nothing() -> None:
    pass
