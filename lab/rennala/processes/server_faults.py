"""Applies the faults that kill or freeze the server, which only its launcher can do."""

import signal

from rennala.console import log
from rennala.folders import Destination
from rennala.processes.children import Child
from rennala_core.folder import files
from rennala_core.folder.records import Event
from rennala_core.network.conditions import Conditions
from rennala_core.network.fault_schedule import Change, FaultSchedule, RoundFaults
from rennala_core.spec.cluster import process_faults_of_server
from rennala_core.spec.experiment import Experiment


class ServerFaults:
    """Signals the server's process on schedule, and logs each fault in the run's events.

    All times are seconds on the run's clock.
    """

    def __init__(self, experiment: Experiment, destination: Destination) -> None:
        self._folder = destination.folder
        stored = destination.stored
        faults = process_faults_of_server(experiment)
        # A resumed run skips the faults that its events already record.
        events = [e for e in (stored.events if stored else []) if e.worker == "server"]
        self._last_recorded_at = max((e.time for e in events if e.event == "fault"), default=-1.0)
        self._round_faults = RoundFaults(faults, fired={event.round for event in events})
        self._schedule = FaultSchedule(faults)
        self._triggered: dict[float, int] = {}  # for faults that a round triggered: time to round
        self._conditions = Conditions(None)

    @property
    def next_time(self) -> float:
        return self._schedule.next_time

    @property
    def keeps_server_down(self) -> bool:
        return self._conditions.has("kill")

    @property
    def is_final(self) -> bool:
        """Whether the server has been killed or frozen for good."""
        return any(fault.duration is None for fault in self._conditions.active)

    def round_ended(self, round: int, now: float) -> None:
        """Schedules the faults that were waiting for the end of this round."""
        for fault in self._round_faults.round_ended(round, now):
            self._schedule.add(fault)
            self._triggered[now] = round

    def apply(self, server: Child | None, now: float) -> Child | None:
        """Begins and ends the faults that are due. Returns the server, or None if it is dead."""
        while self._schedule.next_time <= now:
            change = self._schedule.pop()
            if change.fault.at <= self._last_recorded_at and change.fault.at not in self._triggered:
                continue  # it struck before this resume
            self._conditions.apply(change)
            if server and self.keeps_server_down:
                server.end()
                server = None
            elif server:
                server.signal(signal.SIGSTOP if self._conditions.has("freeze") else signal.SIGCONT)
            self._log(change, now, dead=server is None)
        return server

    def _log(self, change: Change, now: float, dead: bool) -> None:
        log.info("server: %s %s", change.fault.kind, "begins" if change.begins else "ends")
        event = Event.of_fault(now, change.event, "server", change.fault)
        event = event._replace(round=self._triggered.get(change.fault.at))
        path = self._folder / files.EVENTS
        with files.writing(path):
            if dead:  # the kill may have left half a line
                files.keep_lines(path)
            with path.open("a", encoding="utf-8") as events:
                events.write(event.to_line())
