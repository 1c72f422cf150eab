"""Does what depends on the time: starts round 1, enforces `max_time`, and ends a stalled run."""

import logging
import math
import time
from collections.abc import Callable
from typing import NamedTuple

from rennala_proto import rennala_pb2 as pb
from rennala_server.members import Members
from rennala_server.rounds.command_executor import CommandExecutor
from rennala_server.run import Run

log = logging.getLogger("rennala")

_RESUME_GRACE = 5.0  # seconds that a resumed run waits for `min_workers`, once one is back
_WAITING_NOTICE = 2.0  # seconds that a round is overdue before the server names who is awaited
_SUSPENDED = 2.0  # seconds between two ticks, which mean that this process was not running
_START_NOTICE = 10.0  # seconds before the first warning that round 1 still lacks workers
_REMINDER = 60.0  # seconds, at most, before a warning is repeated
# How a warning describes a worker that is alive, but has not delivered.
_WORDS = {
    "starting": "connected, and still loading its data or running its factory",
    "transferring": "a tensor is on its link",
    "computing": "still computing",
}


class _Notice(NamedTuple):
    """What a warning about an overdue round says. The same warning is not given twice in a row."""

    waiting_for: list[int]
    reminders: float  # how many whole periods of `_REMINDER` the round is overdue


_NOTHING = _Notice([], 0.0)


class _Situation(NamedTuple):
    """All that a round's scheduled end depends on. The end is computed again when this changes."""

    round_began: float
    power_changes: int
    working: set[int]


class Watchdog:
    """Checks the run's progress at each `tick`.

    A round is *overdue* from the time at which the workers' powers should have ended it. After a
    short while the watchdog says who is awaited, and after `stall_timeout` it ends the run.

    `on_start` is given the clock's *epoch*: the monotonic clock's reading at the run's time 0.
    """

    def __init__(
        self,
        run: Run,
        members: Members,
        executor: CommandExecutor,
        on_start: Callable[[float], None],
    ) -> None:
        self._run = run
        self._experiment = run.experiment
        self._coordinator = run.coordinator
        self._ranks = members.ranks
        self._schedules = members.schedules
        self._execute = executor.execute
        self._on_start = on_start
        self._first_ready: float | None = None
        self._said = _NOTHING
        self._excused_until = 0.0  # up to this time, the powers explain the wait
        self._next_word = 0.0  # the earliest time for another warning about a round
        self._made = time.monotonic()
        self._ticked = self._made
        self._awake_since = 0.0  # the end of the last delay that was the server's own
        self._next_notice = _START_NOTICE
        self._situation: _Situation | None = None
        self._due = math.inf  # when the round should end, in that situation

    def tick(self) -> None:
        """Does whatever is due. It is called many times a second, and when a worker joins."""
        before = self._ticked
        self._ticked = time.monotonic()
        # No worker is to blame for a wait for an evaluation, or for a suspended machine.
        is_held_up = self._run.recorder.held_up_at > before
        if is_held_up or self._ticked - before > _SUSPENDED:
            self._awake_since = self._run.clock.now()
        self._schedules.top_up()
        self._ranks.close_silent(time.monotonic())
        if self._run.is_done and not self._coordinator.started:
            self._run.outcome.end("finished")
        elif not self._coordinator.started:
            self._start_if_ready()
        elif self._run.clock.now() >= (self._experiment.max_time or math.inf):
            self._run.outcome.end("finished", "max_time was reached")
        elif reason := self._run.recorder.writer.evaluations.why_to_stop:
            self._run.outcome.end("finished", reason)
        else:
            self._watch_round()

    def waits_for(self) -> str:
        """Returns, in words, what the run is waiting for just now."""
        coordinator = self._coordinator
        size = self._experiment.listed
        if not coordinator.started:
            unready = sorted(set(range(size)) - coordinator.present)
            return f"waiting for {self._named(unready)}" if unready else "about to begin"
        began = self._run.timer.round_began
        due = self._when_due() if self._run.clock.now() - began > _WAITING_NOTICE else began
        if coordinator.waiting_for() or not coordinator.present or due == math.inf:
            return self._why(due)
        size = max(size, len(coordinator.present))
        working = sum(self._ranks.doing(each) != "silent" for each in coordinator.present)
        return f"waiting for gradients from any worker: {working:,} of {size:,} can give them"

    def _start_if_ready(self) -> None:
        """Starts the first round once `min_workers` are present.

        A resumed run waits only briefly for that many. A run whose clock is already going does not
        wait at all.
        """
        ready = len(self._coordinator.present)
        clock = self._run.clock
        self._first_ready = (self._first_ready or time.monotonic()) if ready else None
        waited = time.monotonic() - (self._first_ready or math.inf)
        if (
            ready >= self._experiment.needed
            or clock.epoch is not None
            or (self._coordinator.round > 1 and waited > _RESUME_GRACE)
        ):
            self._run.timer.start()
            self._on_start(clock.start())
            # Workers get the epoch with their first job. Supervisors get no job, so tell them.
            for session in self._ranks:
                if session.role == pb.Hello.SUPERVISOR:
                    session.send(pb.ToWorker(echo=pb.Echo(epoch=clock.epoch)))
            self._execute(self._coordinator.start())
        elif (so_far := time.monotonic() - self._made) > self._next_notice:
            self._next_notice = so_far + min(so_far, _REMINDER)
            unready = set(range(self._experiment.listed)) - self._coordinator.present
            log.warning("after %.0f s, still waiting for %s", so_far, self._named(sorted(unready)))

    def _watch_round(self) -> None:
        """Calls idle workers back if the round needs them, warns of a long wait, or gives up."""
        coordinator = self._coordinator
        began = self._run.timer.round_began
        now = self._run.clock.now()
        timeout = self._experiment.stall_timeout
        notice = min(_WAITING_NOTICE, timeout)
        # The planner left slow workers out of this round, and it has run long enough to need them.
        if self._run.planner.next_recall <= now:
            self._execute(coordinator.wake(self._run.planner.recalled()))
        # These workers sit the round out because an operator cancelled their jobs.
        cancelled = coordinator.resting - self._run.planner.left_out.keys()
        if not cancelled and now - began < notice:
            self._said = _NOTHING
            return
        planned = coordinator.plan.seconds if coordinator.plan else 0.0  # by `adapt`
        due = max(self._when_due(), began + planned)
        if due < math.inf:
            self._excused_until = min(due, now)  # so far the wait has been on schedule
        overdue = now - max(began, self._excused_until, self._awake_since)
        if overdue > timeout and not cancelled:  # a link that moves bytes is alive
            sessions = map(self._ranks.worker, coordinator.waiting_for() or coordinator.present)
            last_transfers = [each.moved_at for each in sessions if each]
            overdue = now - max([now - overdue, *last_transfers])
        if cancelled and (due == math.inf or overdue > notice / 2):
            # The round needs the cancelled workers: the others' power is 0, or they are silent.
            self._execute(coordinator.wake(cancelled))
        elif overdue > timeout:
            reason = f"round {coordinator.round} did not end in {timeout:g} s: {self._why(due)}"
            awaited = coordinator.waiting_for() or coordinator.present
            if due < math.inf and any(self._ranks.doing(each) in _WORDS for each in awaited):
                reason += "; if that can take so long, raise stall_timeout"
            self._run.outcome.end("stalled", reason)
        elif overdue > notice and now >= self._next_word:
            self._next_word = now + notice
            news = _Notice(coordinator.waiting_for(), overdue // _REMINDER)
            if news != self._said:
                self._said = news
                log.warning("round %d: %s", coordinator.round, self._why(due))

    def _when_due(self) -> float:
        """Returns when the working workers should end this round, by their powers alone."""
        coordinator = self._coordinator
        began = self._run.timer.round_began
        working = coordinator.present - coordinator.resting
        situation = _Situation(began, self._schedules.changes_made, working)
        if situation != self._situation:
            # Work starts afresh when a worker joins or is woken, which changes the situation.
            same_round = self._situation is not None and self._situation.round_began == began
            start = self._run.clock.now() if same_round else began
            self._due = self._schedules.round_end(working, start, coordinator.round)
            self._situation = situation
        return self._due

    def _why(self, due: float) -> str:
        """Returns why the round has not ended, for a message."""
        coordinator = self._coordinator
        missing = coordinator.waiting_for()
        if not missing and not coordinator.present:
            return "no worker is connected"
        if not missing and due == math.inf:
            return "the workers' powers cannot end it"
        return f"waiting for {self._named(missing or sorted(coordinator.present))}"

    def _named(self, workers: list[int]) -> str:
        """Lists the first 20 of these workers, each with what it is doing."""
        doings = ((worker, self._ranks.doing(worker)) for worker in workers[:20])
        names = ", ".join(f"{worker} ({_WORDS.get(doing, doing)})" for worker, doing in doings)
        return f"worker {names}{', …' if workers[20:] else ''}"
