"""Timing the round in hand: when it began, and where its time is going."""

from rennala_core.folder.entry import Delays
from rennala_proto import rennala_pb2 as pb
from rennala_server.clock import RunClock


class Stopwatch:
    def __init__(self, clock: RunClock) -> None:
        self.clock = clock
        self.round_began = clock.now()
        self._issued: dict[int | None, float] = {}  # when each worker, or all, last got a point
        self._delays = Delays()

    def start(self) -> None:
        self.clock.start()
        self.round_began = self.clock.now()

    def issued(self, worker: int | None) -> float:
        if worker is None:
            self._issued.clear()
        now = self._issued[worker] = self.clock.now()
        return now

    def arrived(self, worker: int, gradients: pb.Gradients) -> None:
        issued = self._issued.get(worker, self._issued.get(None, 0.0))
        network = gradients.began - issued + self.clock.now() - gradients.released
        compute = max(self._delays.compute, gradients.late)
        self._delays = Delays(self._delays.server, max(0.0, network), compute)

    def lap(self, ended: float) -> Delays:
        """Called after the step of a round that ended then. Returns that round's delays."""
        delays, self._delays = self._delays, Delays(server=self.clock.now() - ended)
        self.round_began = ended
        return delays
