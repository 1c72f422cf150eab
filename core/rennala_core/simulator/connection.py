"""Simulates a worker's two connections to the server, with the real transport's flow control."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from rennala_core.network.flow import FAST, HEADER_BYTES, MESSAGE_BYTES, Ack, Meter, Window
from rennala_core.network.sender import Frame, Sender
from rennala_core.simulator.event_queue import Action
from rennala_core.simulator.link import Pipe, Route

_FRAMING_BYTES = 20  # about what gRPC adds to each frame


class OnArrival(NamedTuple):
    """Stands for a tensor. Holds what to do when its header arrives, and when its end arrives."""

    of_header: Action | None = None
    of_tensor: Action | None = None


class TensorStream:
    """One direction of the tensor connection. It carries a sender's frames and their acks."""

    def __init__(self, pipe: Pipe, acks: Pipe, count: Callable[[int], None]) -> None:
        self.meter = Meter()
        self.bytes = 0  # of tensors, without headers, framing and bandwidth probes
        self._count = count
        self._pipe = pipe
        self._acks = acks
        self._events = pipe.route.events
        self._sender: Sender[OnArrival] | None = None
        self._refill: Callable[[], bool] = lambda: False

    def open(self, sender: Sender[OnArrival], refill: Callable[[], bool] = lambda: False) -> None:
        """Starts carrying this sender's frames.

        `refill` is called when the sender has no frame. It returns whether it began another tensor.
        """
        self._sender = sender
        self._refill = refill

    def round_trip(self) -> float:
        """Returns the link's delay up plus its delay down, in seconds, with no queue or jitter."""
        paths = self._pipe.route.conditions.paths
        return sum(path.latency(self._events.now) for path in paths.values())

    def measure(self, window: Window) -> None:
        """Tells both ends the link's rate, as the bandwidth probe of a joining worker would."""
        route = self._pipe.route
        limits = (each.bandwidth for each in (route.link, route.port) if each.bandwidth)
        # Each bandwidth counts with its mean over the run's first minute.
        rate = min((bandwidth.work(60) / 60 for bandwidth in limits), default=FAST)
        window.assume(self.meter.assume(rate or FAST), self._events.now)

    def flow(self) -> None:
        """Sends as many frames as the sender allows."""
        while self._sender and self._pipe.route.has_sender:  # False while the sender is frozen
            if frame := self._sender.next_frame(self._events.now):
                self._send(self._sender, frame)
            elif not self._refill():
                return

    def _send(self, sender: Sender[OnArrival], frame: Frame[OnArrival]) -> None:
        if frame.payload.of_tensor:  # and so it is no probe
            self.bytes += frame.end - frame.start
            self._count(frame.end - frame.start)
        size = frame.end - frame.start + _FRAMING_BYTES + (HEADER_BYTES if frame.begins else 0)
        sender.sent(size)
        self._pipe.send(size, partial(self._arrive, sender.window, frame, size))

    def _arrive(self, window: Window, frame: Frame[OnArrival], size: int) -> None:
        if ack := self.meter.arrived(size, self._events.now, frame.begins, frame.ends):
            self._acks.send(MESSAGE_BYTES, partial(self._acknowledge, window, ack))
        if frame.begins and frame.payload.of_header:
            frame.payload.of_header()
        if frame.ends and frame.payload.of_tensor:
            frame.payload.of_tensor()

    def _acknowledge(self, window: Window, ack: Ack) -> None:
        window.acknowledged(ack, self._events.now)
        self.flow()


class SimulatedConnection:
    """A control connection and a tensor connection, so that no message waits behind a tensor."""

    def __init__(
        self, down: Route, up: Route, rng: np.random.Generator, count: Callable[[int], None]
    ) -> None:
        self._pipes = [Pipe(route, rng) for route in (down, up, down, up)]
        self.to_worker, self.to_server, points, uploads = self._pipes
        self.points = TensorStream(points, self.to_server, count)
        self.uploads = TensorStream(uploads, self.to_worker, count)

    def dial(self, one_way_trips: int, then: Action) -> None:
        """Sends a handshake's messages back and forth. The last one goes to the server."""
        if not one_way_trips:
            then()
            return
        pipe = self.to_server if one_way_trips % 2 else self.to_worker
        pipe.send(MESSAGE_BYTES, partial(self.dial, one_way_trips - 1, then))

    def flow(self) -> None:
        """Moves whatever can move, after a fault has begun or ended."""
        for pipe in self._pipes:
            pipe.flow()
        self.points.flow()
        self.uploads.flow()

    def close(self) -> None:
        for pipe in self._pipes:
            pipe.close()
