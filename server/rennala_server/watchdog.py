"""What depends on the time: starting round 1, `max_time`, and giving up on a stalled run."""

import logging
import math
import time
from collections.abc import Callable

from rennala_core.timing.patience import scheduled_end
from rennala_proto import rennala_pb2 as pb
from rennala_server.training import Training

log = logging.getLogger("rennala")

_RESUME_GRACE = 5.0  # seconds that a resumed run waits for `min_workers`, once one is back
_WAITING_NOTICE = 2.0  # seconds that a round is overdue before the server says who it waits for


class Watchdog:
    def __init__(self, training: Training, on_start: Callable[[float], None]) -> None:
        self._training = training
        self._on_start = on_start
        self._first_ready: float | None = None
        self._said: list[int] = []
        self._excused_until = 0.0
        self._due: tuple[tuple[float, int, set[int]], float] | None = None

    def tick(self) -> None:
        training, experiment = self._training, self._training.experiment
        training.schedules.top_up()
        if training.model.rounds >= experiment.rounds:
            training.end("finished")
        elif not training.coordinator.started:
            self._start_if_ready()
        elif training.clock.now() >= (experiment.max_time or math.inf):
            training.end("finished", "max_time was reached")
        elif training.recorder.journal.reached_target:
            training.end("finished", "target_loss was reached")
        else:
            self._watch_round()

    def _start_if_ready(self) -> None:
        training = self._training
        ready = len(training.coordinator.present)
        self._first_ready = (self._first_ready or time.monotonic()) if ready else None
        waited = time.monotonic() - (self._first_ready or math.inf)
        if (
            ready >= (training.experiment.min_workers or training.experiment.size)
            or training.clock.epoch is not None
            or (training.model.rounds and waited > _RESUME_GRACE)
        ):
            training.start()
            self._on_start(training.clock.start())
            for session in training.places:
                if session.role == pb.Hello.SUPERVISOR:
                    session.send(pb.ToWorker(echo=pb.Echo(epoch=training.clock.epoch)))

    def _watch_round(self) -> None:
        training, coordinator = self._training, self._training.coordinator
        now, timeout = training.clock.now(), training.experiment.stall_timeout
        notice = min(_WAITING_NOTICE, timeout)
        if not coordinator.resting and now - training.round_began < notice:
            self._said = []
            return
        due = self._when_due()
        if due < math.inf:
            self._excused_until = min(due, now)  # so far the wait has been on schedule
        overdue = now - max(training.round_began, self._excused_until)
        if coordinator.resting and (due == math.inf or overdue > notice / 2):
            # The round cannot end without them: the others have no power, or have gone silent.
            training.execute(coordinator.wake())
        elif overdue > timeout:
            reason = f"round {coordinator.round} did not end in {timeout:g} s: {self._why(due)}"
            training.end("stalled", reason)
        elif overdue > notice and (missing := coordinator.waiting_for()) != self._said:
            self._said = missing
            log.warning("round %d: %s", coordinator.round, self._why(due))

    def _when_due(self) -> float:
        """When the workers that are at work should end this round, by their powers alone."""
        training, coordinator = self._training, self._training.coordinator
        working = coordinator.present - coordinator.resting
        key = training.round_began, training.schedules.changes_made, working
        if self._due is None or self._due[0] != key:
            powers = training.schedules.among(working)
            # Work starts afresh when a worker joins or is woken, which changes the key.
            same_round = self._due is not None and self._due[0][0] == training.round_began
            start = training.clock.now() if same_round else training.round_began
            self._due = key, scheduled_end(training.method, powers, start)
        return self._due[1]

    def _why(self, due: float) -> str:
        coordinator = self._training.coordinator
        if missing := coordinator.waiting_for():
            names = [f"{w}{'' if w in coordinator.present else ' (absent)'}" for w in missing[:20]]
            return f"waiting for worker {', '.join(names)}{', …' if missing[20:] else ''}"
        if not coordinator.present:
            return "no worker is connected"
        return "the workers' powers cannot end it" if due == math.inf else "the workers are silent"
