"""The watchdog's decisions, on a clock that the test moves."""

import rennala
from rennala_core.coordinator import coordinator_for
from rennala_core.spec.experiment import method_of, powers_of
from rennala_server.clock import RunClock
from rennala_server.outcome import Outcome
from rennala_server.schedules import Schedules
from rennala_server.stopwatch import Stopwatch
from rennala_server.watchdog import Watchdog


class Watched(RunClock):
    time = 0.0

    def __init__(self, **document):
        super().__init__()
        experiment, self.outcome = rennala.load(document), Outcome()
        self.coordinator = coordinator_for(method_of(experiment), 1, None)
        schedules = Schedules(experiment, powers_of(experiment), self, None)
        parts = self.coordinator, lambda commands: None, Stopwatch(self), schedules, self.outcome
        self._watchdog = Watchdog(experiment, *parts, lambda: False, lambda epoch: None)
        for worker in range(experiment.size):
            self.coordinator.joined(worker)

    def now(self):
        return self.time

    def until(self, time):
        while self.time < time:
            self._watchdog.tick()
            self.time += 0.05
        return self.outcome.ending


async def test_a_scheduled_outage_is_no_stall_even_if_a_connection_drops_during_it():
    power = {"kind": "steps", "times": [0, 5], "values": [0, 1000]}
    run = Watched(stall_timeout=3, workers=[{"power": power}])
    assert not run.until(4)
    run.coordinator.left(0)
    assert not run.until(4.2)
    run.coordinator.joined(0)
    assert not run.until(7.9)
    assert run.until(8.2).status == "stalled"


async def test_a_cancelled_worker_rests_while_the_others_are_on_schedule():
    run = Watched(method={"batch_size": 3}, workers=[{"power": 1000}, {"power": 0.5}])
    run.until(0.1)
    run.coordinator.cancelled(0)
    run.until(6.9)
    assert run.coordinator.resting == {0}
    run.until(7.2)
    assert not run.coordinator.resting
