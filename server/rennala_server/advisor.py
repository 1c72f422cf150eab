"""Looking at the measured times now and then, for a worker that its link is wasting."""

from dataclasses import dataclass

from rennala_core.learning.learner import Learner
from rennala_core.runs.advice import ROUNDS_SEEN, Pace, advise
from rennala_core.runs.notes import Notes
from rennala_core.spec.experiment import Experiment
from rennala_server.ledger import Ledger
from rennala_server.places import Places
from rennala_server.schedules import Schedules
from rennala_server.stopwatch import Stopwatch

_FIRST_LOOK = 2.0  # seconds into the run


@dataclass
class Advisor:
    """It speaks once."""

    experiment: Experiment
    learner: Learner
    int8_share: float
    places: Places
    ledger: Ledger
    schedules: Schedules
    stopwatch: Stopwatch
    notes: Notes

    def __post_init__(self) -> None:
        self._first = self.learner.model.rounds, self.stopwatch.round_began
        self._next_look = _FIRST_LOOK

    def look(self) -> None:
        rounds = self.learner.model.rounds - self._first[0]
        seconds = self.stopwatch.round_began - self._first[1]
        if rounds < ROUNDS_SEEN or seconds < self._next_look:
            return
        self._next_look = 1.25 * seconds
        paces = list(map(self._pace, self.ledger.efforts))
        if advice := advise(self.experiment, paces, seconds / rounds, self.int8_share):
            self.notes.add(advice)
            self._next_look = float("inf")

    def _pace(self, worker: int) -> Pace:
        ledger, precision, now = self.ledger, self.learner.precision, self.stopwatch.round_began
        effort, power = ledger.efforts[worker], self.schedules.powers.get(worker)
        rate = effort.computed / effort.busy if effort.busy else None
        if power:
            rate = min(power.work(now) / now, rate or float("inf"))
        per_byte = effort.receiving / max(1, effort.received)
        up = ledger.uploads.get(worker, per_byte * precision.row_bytes)
        is_near = (session := self.places.worker(worker)) and session.shares
        trip = 0.0 if is_near else per_byte * precision.bytes_down(1) + up
        return Pace(worker, rate, trip, ledger.accounts[worker]["computed"], ledger.used[worker])
