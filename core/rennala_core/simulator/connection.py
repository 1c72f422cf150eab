"""A worker's two connections in virtual time, under the real transport's flow control."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from rennala_core.network.flow import FAST, HEADER_BYTES, MESSAGE_BYTES, Meter, Receipt, Window
from rennala_core.simulator.event_queue import Action
from rennala_core.simulator.link import Pipe, Route

# Bytes that gRPC adds, about.
_FRAME_BYTES = 20


class Tensor(NamedTuple):
    size: int
    arrive: Action
    is_wanted: Callable[[], bool]  # by its sender, which otherwise sends no more of it
    header: Action = lambda: None  # has arrived
    sent: Action = lambda: None  # whole


class TensorStream:
    """One direction. It asks `source` for a tensor whenever the window has room for one."""

    def __init__(self, pipe: Pipe, receipts: Pipe, source: Callable[[], Tensor | None]) -> None:
        self._pipe, self._receipts, self._source = pipe, receipts, source
        self._events = pipe.route.events
        self.window, self.meter = Window(0.0), Meter()
        self.bytes = 0  # of tensors
        self._sending: tuple[Tensor, Iterator[tuple[int, int]]] | None = None

    def round_trip(self) -> float:
        """As a probe would find it."""
        paths = self._pipe.route.conditions.paths
        return sum(path.latency(self._events.now) for path in paths.values())

    def measure(self) -> None:
        """As the trial that a worker sends when it joins."""
        route = self._pipe.route
        rates = (
            each.bandwidth.work(60) / 60 for each in (route.link, route.port) if each.bandwidth
        )
        self.window.assume(self.meter.assume(min(rates, default=FAST) or FAST), self._events.now)

    def flow(self) -> None:
        window = self.window
        while self._pipe.route.has_sender and window.is_open:
            if self._sending is None or not self._sending[0].is_wanted():
                self._sending = None
                if not window.may_begin(self._events.now) or (new := self._source()) is None:
                    return
                self._sending = new, window.frames(new.size, lambda: self._events.now)
                self._send_frame(*self._sending, begins=True)
            else:
                self._send_frame(*self._sending, begins=False)

    def _send_frame(self, tensor: Tensor, frames: Iterator[tuple[int, int]], begins: bool) -> None:
        start, end = next(frames)
        size, ends = end - start + _FRAME_BYTES + HEADER_BYTES * begins, end == tensor.size
        self.bytes += end - start
        self.window.sent += size
        if ends:
            self._sending = None
            tensor.sent()
        self._pipe.send(size, partial(self._arrive, tensor, size, begins, ends))

    def _arrive(self, tensor: Tensor, size: int, begins: bool, ends: bool) -> None:
        if receipt := self.meter.arrived(size, self._events.now, begins, ends):
            self._receipts.send(MESSAGE_BYTES, partial(self._acknowledge, receipt))
        if begins:
            tensor.header()
        if ends:
            tensor.arrive()

    def _acknowledge(self, receipt: Receipt) -> None:
        self.window.acknowledged(receipt, self._events.now)
        self.flow()


class Connection:
    """As on the real ones, a control message never waits behind a tensor."""

    def __init__(
        self,
        down: Route,
        up: Route,
        rng: np.random.Generator,
        next_point: Callable[[], Tensor | None],
        next_upload: Callable[[], Tensor | None],
    ) -> None:
        self._pipes = [Pipe(route, rng) for route in (down, up, down, up)]
        self.to_worker, self.to_server, points, uploads = self._pipes
        self.points = TensorStream(points, self.to_server, next_point)
        self.uploads = TensorStream(uploads, self.to_worker, next_upload)

    def dial(self, one_way_trips: int, then: Action) -> None:
        """Messages go back and forth, and the last one goes to the server."""
        if not one_way_trips:
            return then()
        pipe = self.to_server if one_way_trips % 2 else self.to_worker
        return pipe.send(MESSAGE_BYTES, partial(self.dial, one_way_trips - 1, then))

    def flow(self) -> None:
        for pipe in self._pipes:
            pipe.flow()
        self.points.flow()
        self.uploads.flow()

    def close(self) -> None:
        for pipe in self._pipes:
            pipe.close()
