"""Builds the run's status, for `rennala status`, the live view and the metrics."""

import time

from rennala_core.timing.progress import seconds_left
from rennala_proto import rennala_pb2 as pb
from rennala_server.members import Members
from rennala_server.run.base import BaseRun


def status_of(run: BaseRun, members: Members) -> pb.RunStatus:
    standing = run.standing()
    ending = run.outcome.ending
    accounts = members.accounts
    summary = run.summary
    now = run.clock.now()
    status = pb.RunStatus(
        status=ending.status if ending else "running",
        started=standing.has_started,
        round=standing.rounds,
        rounds=standing.rounds_in_all,
        time=now,
        ratio=summary.ratio,
        lag=summary.time - summary.predicted if summary.predicted else None,
        metrics=summary.metrics,
        metrics_round=summary.metrics_round,
        train_loss=summary.train_loss,
        waiting_for=standing.waiting_for,
        listed=run.experiment.listed,
        left=seconds_left(run.experiment, standing.rounds, standing.rounds_in_all, now),
    )
    seen = {*standing.present, *(worker for worker, used in accounts.used.items() if used)}
    shown = max(run.experiment.listed, 1 + max(seen, default=0))  # leaves out unused spare ranks
    for worker, totals in enumerate(accounts.totals[:shown]):
        power = run.powers.get(worker)
        session = members.ranks.worker(worker)
        heard = session.last_heard if session else accounts.last_heard.get(worker)
        status.workers.add(
            id=worker,
            connected=worker in standing.present,
            power=power.rate(now) if power else None,
            gradients=accounts.used[worker],
            dropped=min(accounts.dropped[worker], 2**63),
            computed=min(totals.computed, 2**63),
            bytes_sent=totals.bytes_sent,
            bytes_received=totals.bytes_received,
            silent=None if heard is None else time.monotonic() - heard,
            round_trip=session.round_trip if session else None,
            faults=members.faults.in_force.get(worker),
        )
    return status
