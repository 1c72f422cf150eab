"""What depends on the time: starting round 1, `max_time`, and giving up on a stalled run."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from rennala_core.coordinator import Coordinator
from rennala_core.spec.experiment import Experiment
from rennala_server.members.places import Places
from rennala_server.members.power_schedules import PowerSchedules
from rennala_server.rounds.command_executor import Execute
from rennala_server.run.outcome import Outcome
from rennala_server.run.round_timer import RoundTimer

log = logging.getLogger("rennala")

_RESUME_GRACE = 5.0  # seconds that a resumed run waits for `min_workers`, once one is back
_WAITING_NOTICE = 2.0  # seconds that a round is overdue before the server says who it waits for
_START_NOTICE, _REMINDER = 10.0, 60.0
_NOTHING: tuple[list[int], float] = [], 0.0  # whom a round waits for, and for how many reminders
_WORDS = {
    "starting": "connected, and still loading its data or running its factory",
    "transferring": "a tensor is on its link",
    "computing": "still computing",
}


@dataclass
class Watchdog:
    experiment: Experiment
    coordinator: Coordinator
    execute: Execute
    timer: RoundTimer
    schedules: PowerSchedules
    places: Places
    outcome: Outcome
    reached_target: Callable[[], bool]
    on_start: Callable[[float], None]

    def __post_init__(self) -> None:
        self._first_ready: float | None = None
        self._said = _NOTHING
        self._excused_until = self._next_word = 0.0
        self._made = time.monotonic()
        self._next_notice = _START_NOTICE
        self._due: tuple[tuple[float, int, set[int]], float] | None = None

    def tick(self) -> None:
        self.schedules.top_up()
        self.places.close_silent(time.monotonic())
        if self.coordinator.round > self.experiment.rounds and not self.coordinator.started:
            self.outcome.end("finished")
        elif not self.coordinator.started:
            self._start_if_ready()
        elif self.timer.clock.now() >= (self.experiment.max_time or math.inf):
            self.outcome.end("finished", "max_time was reached")
        elif self.reached_target():
            self.outcome.end("finished", "target_loss was reached")
        else:
            self._watch_round()

    def _start_if_ready(self) -> None:
        ready, clock = len(self.coordinator.present), self.timer.clock
        self._first_ready = (self._first_ready or time.monotonic()) if ready else None
        waited = time.monotonic() - (self._first_ready or math.inf)
        if (
            ready >= (self.experiment.min_workers or self.experiment.size)
            or clock.epoch is not None
            or (self.coordinator.round > 1 and waited > _RESUME_GRACE)
        ):
            self.timer.start()
            self.execute(self.coordinator.start())
            self.on_start(clock.start())
        elif (so_far := time.monotonic() - self._made) > self._next_notice:
            self._next_notice = so_far + min(so_far, _REMINDER)
            unready = set(range(self.experiment.size)) - self.coordinator.present
            log.warning("after %.0f s, still waiting for %s", so_far, self._named(sorted(unready)))

    def _watch_round(self) -> None:
        coordinator, began = self.coordinator, self.timer.round_began
        now, timeout = self.timer.clock.now(), self.experiment.stall_timeout
        notice = min(_WAITING_NOTICE, timeout)
        if not coordinator.resting and now - began < notice:
            self._said = _NOTHING
            return
        due = self._when_due()
        if due < math.inf:
            self._excused_until = min(due, now)  # so far the wait has been on schedule
        overdue = now - max(began, self._excused_until)
        if overdue > timeout and not coordinator.resting:  # a link that moves bytes is alive
            sessions = map(self.places.worker, coordinator.waiting_for() or coordinator.present)
            overdue = now - max([now - overdue, *(each.moved_at for each in sessions if each)])
        if coordinator.resting and (due == math.inf or overdue > notice / 2):
            # The round cannot end without them: the others have no power, or have gone silent.
            self.execute(coordinator.wake())
        elif overdue > timeout:
            reason = f"round {coordinator.round} did not end in {timeout:g} s: {self._why(due)}"
            awaited = coordinator.waiting_for() or coordinator.present
            if due < math.inf and any(self.places.doing(each) in _WORDS for each in awaited):
                reason += "; if that can take so long, raise stall_timeout"
            self.outcome.end("stalled", reason)
        elif overdue > notice and now >= self._next_word:
            self._next_word = now + notice
            news = coordinator.waiting_for(), overdue // _REMINDER
            if news != self._said:
                self._said = news
                log.warning("round %d: %s", coordinator.round, self._why(due))

    def _when_due(self) -> float:
        """When the workers that are at work should end this round, by their powers alone."""
        coordinator, began = self.coordinator, self.timer.round_began
        working = coordinator.present - coordinator.resting
        key = began, self.schedules.changes_made, working
        if self._due is None or self._due[0] != key:
            # Work starts afresh when a worker joins or is woken, which changes the key.
            same_round = self._due is not None and self._due[0][0] == began
            start = self.timer.clock.now() if same_round else began
            self._due = key, self.schedules.round_end(working, start)
        return self._due[1]

    def _why(self, due: float) -> str:
        coordinator = self.coordinator
        missing = coordinator.waiting_for()
        if not missing and not coordinator.present:
            return "no worker is connected"
        if not missing and due == math.inf:
            return "the workers' powers cannot end it"
        return f"waiting for {self._named(missing or sorted(coordinator.present))}"

    def _named(self, workers: list[int]) -> str:
        doings = ((worker, self.places.doing(worker)) for worker in workers[:20])
        names = ", ".join(f"{worker} ({_WORDS.get(doing, doing)})" for worker, doing in doings)
        return f"worker {names}{', …' if workers[20:] else ''}"
