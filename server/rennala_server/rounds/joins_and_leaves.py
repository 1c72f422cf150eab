"""What follows when a worker comes or goes."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

from rennala_core.coordinator import Coordinator
from rennala_core.folder.records import Event
from rennala_proto import rennala_pb2 as pb
from rennala_server.members.accounts import Accounts
from rennala_server.members.power_schedules import PowerSchedules
from rennala_server.members.session import Session
from rennala_server.rounds.command_executor import Execute
from rennala_server.rounds.job_dispatch import JobDispatcher
from rennala_server.run.clock import RunClock
from rennala_server.run.outcome import Outcome
from rennala_server.run.recorder import Recorder

log = logging.getLogger("rennala")


@dataclass(frozen=True)
class Membership:
    coordinator: Coordinator
    execute: Execute
    clock: RunClock
    schedules: PowerSchedules
    dispatcher: JobDispatcher
    accounts: Accounts
    recorder: Recorder
    outcome: Outcome
    on_join: Callable[[], None]

    def joined(self, session: Session) -> None:
        if session.shares and not self.recorder.is_crowded:
            self.recorder.is_crowded = True
            self.dispatcher.begin_sharing()
        private = session.private or None
        self.recorder.event(Event(self.clock.now(), "join", session.worker, private=private))
        if self.coordinator.started:
            log.info("worker %d joined", session.worker)
        self.execute(self.coordinator.joined(session.worker))
        self.on_join()

    def left(self, session: Session) -> None:
        if session.role == pb.Hello.SUPERVISOR:
            return
        self.close_accounts(session)
        if session.attached and not self.outcome.ending:
            log.info("worker %d left", session.worker)
            cut = session.incoming.bytes_so_far if session.incoming else 0
            now = self.clock.now()
            self.recorder.event(Event(now, "leave", session.worker, upload_cut_at=cut or None))
            self.execute(self.coordinator.left(session.worker))

    def close_accounts(self, session: Session) -> None:
        self.schedules.close(session)
        self.accounts.report_speed(session.worker)
