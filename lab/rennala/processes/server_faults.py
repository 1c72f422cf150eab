"""Killing and freezing the server, which only its launcher can do."""

import signal

from rennala.console import log
from rennala.folders import Destination
from rennala.processes.children import Child
from rennala_core.folder import files
from rennala_core.folder.records import Event
from rennala_core.spec.experiment import Experiment, process_faults_of_server
from rennala_core.spec.faults import Change, Conditions, changes_of


class ServerFaults:
    def __init__(self, experiment: Experiment, destination: Destination) -> None:
        self._folder, stored = destination.folder, destination.stored
        faults = sorted(process_faults_of_server(experiment), key=lambda fault: fault.at)
        # A resumed run does not suffer again the faults that its events tell of.
        events = stored.events if stored else []
        fired = sum(e.event == "fault" and e.worker == "server" for e in events)
        self._changes = list(changes_of(faults[fired:]))
        self._conditions = Conditions(None)

    @property
    def keeps_server_down(self) -> bool:
        return self._conditions.has("kill")

    @property
    def is_final(self) -> bool:
        """Whether the server has been killed or frozen for good."""
        return any(fault.duration is None for fault in self._conditions.active)

    def apply(self, server: Child | None, now: float) -> Child | None:
        """Returns the server, or None if it is dead."""
        while self._changes and self._changes[0].time <= now:
            change = self._changes.pop(0)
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
        event = Event(now, change.event, "server", change.fault.kind)
        path = self._folder / files.EVENTS
        with files.writing(path):
            if dead:
                files.keep_lines(path)
            with path.open("a", encoding="utf-8") as events:
                events.write(event.to_line())
