"""The state of a run in which the server holds the model and takes the steps."""

import math

from rennala_core.algorithms.coordinator import AlgorithmCoordinator
from rennala_core.algorithms.engine import Engine
from rennala_core.arrays import Array
from rennala_core.coordinator import Coordinator, coordinator_for
from rennala_core.coordinator.commands import Step
from rennala_core.folder.records import Event
from rennala_core.learning.learner import Learner, workload_of
from rennala_core.methods.algorithm import Algorithm
from rennala_core.network.adaptation import plans_for
from rennala_core.network.planner import LinkPlanner
from rennala_core.power.schedule import Power
from rennala_core.runs.writer import RunWriter
from rennala_core.spec.experiment import method_of
from rennala_core.timing.progress import rounds_done
from rennala_server.run.base import BaseRun, Standing
from rennala_server.run.clock import RunClock
from rennala_server.run.recorder import Recorder
from rennala_server.run.round_timer import RoundTimer


class Run(BaseRun):
    """Adds the model and the coordinator to what every run has."""

    recorder: Recorder

    def __init__(
        self,
        writer: RunWriter,
        learner: Learner,
        clock: RunClock,
        powers: dict[int, Power],
        stored_fingerprints: dict[int, Array],
        engine: Engine | None,
    ) -> None:
        experiment = writer.experiment
        super().__init__(experiment, writer.folder, writer.summary, writer.notes, clock, powers)
        self.task = writer.task
        self.learner = learner
        self.engine = engine  # an algorithm's, which takes the steps in the learner's place
        self.stored_fingerprints = stored_fingerprints  # by rank, from before a resume
        self.timer = RoundTimer(clock)
        self.recorder = Recorder(writer, self.outcome.fail_from_thread)
        codec = learner.codec
        self.planner = LinkPlanner(clock.now, codec.down_bytes, codec.row_bytes)
        workload = workload_of(codec, learner.is_proportional)
        # Makes each round's plan under overlap, and is None in any other run.
        self.plans = plans_for(
            experiment, writer.gradients, workload, self.planner.links, clock.now
        )
        # Progress toward the experiment's `rounds`, in rounds of the nominal batch size.
        self.rounds_done = experiment.exchange.nominal_rounds(
            learner.model.rounds, writer.gradients
        )
        if learner.dealer:
            self.rounds_done = learner.dealer.rounds_done
        self.coordinator: Coordinator
        if isinstance(method := method_of(experiment), Algorithm):
            assert engine is not None
            self.coordinator = AlgorithmCoordinator(engine, experiment.size, clock.now)
        else:
            self.coordinator = coordinator_for(
                method,
                learner.model.rounds + 1,
                learner.distance,
                experiment.exchange.lateness,
                self.planner,
                self.plans,
            )

    @property
    def trainer(self) -> Learner | Engine:
        """Whichever holds the state that a checkpoint needs."""
        return self.engine or self.learner

    @property
    def is_done(self) -> bool:
        return self.rounds_done >= self.experiment.rounds

    def count_step(self, step: Step) -> None:
        """Advances `rounds_done` past a step that has been taken."""
        self.rounds_done = rounds_done(self.experiment, step)

    def standing(self) -> Standing:
        coordinator = self.coordinator
        return Standing(
            has_started=coordinator.started,
            rounds=self.learner.model.rounds,
            rounds_in_all=self._rounds_in_all(),
            present=coordinator.present,
            waiting_for=coordinator.waiting_for() if coordinator.started else [],
        )

    def write_event(self, event: Event) -> None:
        self.recorder.writer.event(event)

    def predict_with(self, worker: int, time: float, power: Power) -> None:
        self.recorder.writer.expected_times.change_power(worker, time, power)

    def _rounds_in_all(self) -> int:
        """Estimates how many rounds the run will have taken by its end.

        Under `adapt`, the remaining rounds are taken to have the current batch size. Under
        `epochs`, they are taken to have the nominal one.
        """
        experiment = self.experiment
        plan = self.coordinator.plan
        nominal_batch_size = experiment.exchange.nominal_batch_size
        if not (nominal_batch_size and plan):
            return self.learner.model.rounds + max(
                0, math.ceil(experiment.rounds - self.rounds_done)
            )
        left = max(0.0, experiment.rounds - self.rounds_done) * nominal_batch_size
        return self.learner.model.rounds + math.ceil(left / plan.batch_size)
