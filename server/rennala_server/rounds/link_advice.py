"""Looking at the measured times now and then, for a worker that its link is wasting."""

from dataclasses import dataclass

from rennala_core.learning.learner import Learner
from rennala_core.runs.advice import ROUNDS_SEEN, Pace, advise
from rennala_core.runs.notes import Notes
from rennala_core.spec.experiment import Experiment
from rennala_server.members.accounts import Accounts
from rennala_server.members.places import Places
from rennala_server.members.power_schedules import PowerSchedules
from rennala_server.run.round_timer import RoundTimer

_FIRST_LOOK = 2.0  # seconds into the run


@dataclass
class LinkAdvisor:
    """It speaks once."""

    experiment: Experiment
    learner: Learner
    int8_share: float
    places: Places
    accounts: Accounts
    schedules: PowerSchedules
    timer: RoundTimer
    notes: Notes

    def __post_init__(self) -> None:
        self._first = self.learner.model.rounds, self.timer.round_began
        self._next_look = _FIRST_LOOK

    def look(self) -> None:
        rounds = self.learner.model.rounds - self._first[0]
        seconds = self.timer.round_began - self._first[1]
        if rounds < ROUNDS_SEEN or seconds < self._next_look:
            return
        self._next_look = 1.25 * seconds
        paces = list(map(self._pace, self.accounts.efforts))
        if advice := advise(self.experiment, paces, seconds / rounds, self.int8_share):
            self.notes.add(advice)
            self._next_look = float("inf")

    def _pace(self, worker: int) -> Pace:
        accounts, precision, now = self.accounts, self.learner.precision, self.timer.round_began
        effort, power = accounts.efforts[worker], self.schedules.powers.get(worker)
        rate = effort.computed / effort.busy if effort.busy else None
        if power:
            rate = min(power.work(now) / now, rate or float("inf"))
        per_byte = effort.receiving / max(1, effort.received)
        up = accounts.uploads.get(worker, per_byte * precision.row_bytes)
        is_near = (session := self.places.worker(worker)) and session.shares
        trip = 0.0 if is_near else per_byte * precision.bytes_down(1) + up
        return Pace(worker, rate, trip, accounts.totals[worker]["computed"], accounts.used[worker])
