"""The server's part in injecting faults.

A *supervisor* is a process beside a worker that applies that rank's *emulation*: its link and its
scheduled faults. The server hands out the emulations, and sends the faults that begin at the end of
a round or at an operator's word.
"""

import asyncio
import logging
from collections.abc import Callable
from itertools import count

from rennala_core.folder.records import Event
from rennala_core.network.fault_schedule import RoundFaults
from rennala_core.spec.cluster import emulations_of
from rennala_core.spec.faults import Fault
from rennala_proto import rennala_pb2 as pb
from rennala_server.members.ranks import Ranks
from rennala_server.members.session import Session
from rennala_server.run.base import BaseRun

log = logging.getLogger("rennala")


class Faults:
    """Sends faults to supervisors, and records what they report.

    The server cannot kill or freeze itself. When a round's end triggers such a fault,
    `on_server_fault` is given the round's number.
    """

    def __init__(self, run: BaseRun, ranks: Ranks, on_server_fault: Callable[[int], None]) -> None:
        self._run = run
        self._ranks = ranks
        self._emulations = emulations_of(run.experiment)
        self._round_faults = RoundFaults(run.experiment.faults)
        self._on_server_fault = on_server_fault
        self.in_force: dict[int, list[str]] = {}  # the kinds of fault, by rank
        self._answers: dict[tuple[int, int], asyncio.Future[float]] = {}
        self._requests = count(1)

    def has_emulation(self, worker: int) -> bool:
        return worker in self._emulations

    def emulation_for(self, worker: int) -> str:
        """Returns the worker's link and faults, as JSON."""
        emulation = self._emulations[worker]
        seed = self._run.experiment.seed
        link = emulation.link.as_plain_data(seed, worker) if emulation.link else None
        faults = [fault.as_plain_data(seed, worker) for fault in emulation.faults]
        plain = emulation.model_copy(update={"link": link, "faults": faults})
        return plain.model_dump_json(exclude_none=True)

    def round_ended(self, round: int, now: float) -> None:
        """Begins the faults that were waiting for the end of this round."""
        for fault in self._round_faults.round_ended(round, now):
            if fault.strikes_server_process:
                self._on_server_fault(round)
            for worker in fault.workers(self._ranks.size):
                # A supervisor that is away just now will find the fault in its emulation.
                self._emulations[worker].faults.append(fault)
                if supervisor := self._ranks.supervisor(worker):
                    plain = fault.as_plain_data(self._run.experiment.seed, worker)
                    text = plain.model_dump_json(exclude_none=True)
                    supervisor.send(pb.ToWorker(strike=pb.Strike(fault=text)))

    def strike(self, supervisor: Session, fault: Fault | None) -> asyncio.Future[float]:
        """Sends an operator's fault to a supervisor, or None to end the faults in force.

        The future gets the time at which the supervisor acted.
        """
        request = next(self._requests)
        key = supervisor.worker, request
        text = fault.model_dump_json(exclude_none=True) if fault else ""
        supervisor.send(pb.ToWorker(strike=pb.Strike(fault=text, request=request)))
        answer: asyncio.Future[float] = asyncio.Future()
        self._answers[key] = answer
        answer.add_done_callback(lambda _: self._answers.pop(key))
        return answer

    def applied(self, worker: int, applied: pb.Applied) -> None:
        """Takes a supervisor's answer to `strike`."""
        if (answer := self._answers.get((worker, applied.change))) and not answer.done():
            answer.set_result(applied.time)

    def supervisor_probed(self, worker: int, probe: pb.Probe) -> None:
        """Takes the faults in force from a probe. This restores them after a reconnection."""
        self.in_force[worker] = list(probe.faults)

    def supervisor_left(self, worker: int) -> None:
        self.in_force.pop(worker, None)

    def reported(self, worker: int, report: pb.FaultReport) -> None:
        """Logs that a supervisor has begun or ended a fault, or has newly taken the rank."""
        if not report.kind:
            if report.time:  # before the run has begun, there can have been no fault
                self._run.record(Event(report.time, "reset", worker))
            return
        log.info("worker %d: %s %s", worker, report.kind, "begins" if report.begins else "ends")
        self.in_force[worker] = list(report.faults)
        event = Event(report.time, "fault" if report.begins else "heal", worker, report.kind)
        duration = report.duration if report.live and report.begins else 0.0
        self._run.record(
            event._replace(
                direction=report.direction or None,
                link=dict(sorted(report.link.items())) or None,
                live=report.live or None,
                seconds=duration or None,
                began=report.began,
                shared=report.shared or None,
            )
        )
