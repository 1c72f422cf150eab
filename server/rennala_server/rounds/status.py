"""How the run stands, for `rennala status`, the live view and the metrics."""

from dataclasses import dataclass

from rennala_core.coordinator import Coordinator
from rennala_core.folder.records import Summary
from rennala_core.learning.learner import Learner
from rennala_core.spec.experiment import Experiment
from rennala_proto import rennala_pb2 as pb
from rennala_server.members.accounts import Accounts
from rennala_server.members.power_schedules import PowerSchedules
from rennala_server.run.clock import RunClock
from rennala_server.run.outcome import Outcome


@dataclass(frozen=True)
class Board:
    experiment: Experiment
    summary: Summary
    learner: Learner
    coordinator: Coordinator
    clock: RunClock
    schedules: PowerSchedules
    accounts: Accounts
    outcome: Outcome

    def snapshot(self) -> pb.RunStatus:
        coordinator, ending = self.coordinator, self.outcome.ending
        summary, now = self.summary, self.clock.now()
        status = pb.RunStatus(
            status=ending.status if ending else "running",
            started=coordinator.started,
            round=self.learner.model.rounds,
            rounds=self.experiment.rounds,
            time=now,
            ratio=summary.ratio,
            lag=summary.time - summary.predicted if summary.predicted else None,
            metrics=summary.metrics,
            metrics_round=summary.metrics_round,
            train_loss=summary.train_loss,
            waiting_for=coordinator.waiting_for() if coordinator.started else [],
        )
        for worker in range(self.experiment.size):
            power, account = self.schedules.powers.get(worker), self.accounts.totals[worker]
            status.workers.add(
                id=worker,
                connected=worker in coordinator.present,
                power=power.rate(now) if power else None,
                gradients=self.accounts.used[worker],
                dropped=min(self.accounts.dropped[worker], 2**63),
                computed=min(account["computed"], 2**63),
                bytes_sent=account["bytes_sent"],
                bytes_received=account["bytes_received"],
            )
        return status
