"""Times the current round: when it began, and where its time goes."""

from collections.abc import Iterable
from typing import NamedTuple

from rennala_core.folder.records import Delays
from rennala_proto import rennala_pb2 as pb
from rennala_server.run.clock import RunClock

_LONGEST_REST = 0.5  # seconds


class _Trip(NamedTuple):
    """The times of a point's way to a worker, and of a delivery's way back."""

    issued: float = 0.0  # the server sent the job
    began: float = 0.0  # the worker had the whole point
    released: float = 0.0  # the worker released the delivery's last gradient
    arrived: float = 0.0  # the server had the delivery

    @property
    def in_transit(self) -> float:
        return max(0.0, self.began - self.issued + self.arrived - self.released)


class RoundTimer:
    """Measures each round's delays for the log, and how long a round takes to close.

    A round *closes* from the first request for a sum until the next point is ready. Colocated
    workers are told to rest for that time, so that the server's step has the cores.
    """

    def __init__(self, clock: RunClock) -> None:
        self.clock = clock
        self.round_began = clock.now()
        self._issued: dict[int, float] = {}  # when each worker last got a point
        self._stepping = 0.0  # seconds that the last step took
        self._overrun = 0.0  # the longest that a gradient of this round missed its deadline by
        self._last = _Trip()  # of the last delivery
        self._asked: float | None = None  # when the first sum of this round was asked for
        self._closing = 0.0  # seconds from then, or from the last release, to the next point
        self._all_colocated = True  # of the workers that were asked in this round
        self._were_all_colocated = True  # and in the round before

    def asked(self, *, colocated: bool) -> float:
        """Notes a request for a worker's sum. Returns the seconds for which that worker should
        rest.

        Whatever the worker computes from here on is almost surely wasted, and on the server's host
        it takes the cores from the step. If any sum must cross a link, the wait cannot be
        predicted, so nobody rests.
        """
        self._asked = self._asked or self.clock.now()
        self._all_colocated &= colocated
        is_quick = self._all_colocated and self._were_all_colocated
        return self.rest if is_quick else 0.0

    @property
    def rest(self) -> float:
        """The seconds of a rest: twice as long as the last round took to close, up to a limit."""
        return min(2 * self._closing, _LONGEST_REST)

    def start(self) -> None:
        self.clock.start()
        self.round_began = self.clock.now()

    def issued(self, workers: Iterable[int]) -> float:
        """Notes that a job goes out to these workers now. Returns the time."""
        now = self.clock.now()
        self._issued.update(dict.fromkeys(workers, now))
        return now

    def arrived(self, worker: int, gradients: pb.Gradients) -> None:
        """Notes the times of a delivery that has just arrived."""
        issued = self._issued.get(worker, 0.0)
        now = self.clock.now()
        self._last = _Trip(issued, gradients.began, gradients.released, now)
        self._overrun = max(self._overrun, gradients.overrun)

    def lap(self, ended: float) -> Delays:
        """Starts timing the next round, after a step. Returns the ended round's delays."""
        last = self._last
        now = self.clock.now()
        delays = Delays(self._stepping, last.in_transit, self._overrun)
        self._stepping = now - ended
        self._overrun = 0.0
        self._last = _Trip()
        last_release = min(max(last.issued, last.released), ended)  # 0 if there was no delivery
        self._closing = now - (self._asked or last_release or ended)
        self.round_began = ended
        self._asked = None
        self._were_all_colocated = self._all_colocated
        self._all_colocated = True
        return delays
