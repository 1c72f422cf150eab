"""Turns a run's events into the intervals in which each fault was in force, or a worker was away.

The report, the live page, the modelled times and replay.toml all take their faults from here.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

from rennala_core.folder.records import Event
from rennala_core.spec.faults import Target

AWAY = "away"  # the kind of a span in which a worker was not connected, for any cause


@dataclass
class Span:
    """One fault, or one absence. A fault of the server or of its link has the worker "server"."""

    worker: Target
    kind: str
    start: float
    end: float = math.inf
    event: Event | None = None  # that began a fault
    is_cut_short: bool = False  # an operator, a resume or a new worker ended it before its time
    comeback: Event | None = None  # after a kill, the `join` or `resume` of the new process
    is_inherited: bool = False  # a delay that has passed to a rank's next worker
    is_lasting: bool = False  # set by `until`: it was still in force then

    @property
    def where(self) -> str:
        if self.worker != "server":
            return f"worker {self.worker}"
        return "the server's link" if self.event and self.event.shared else "the server"


class FaultLog:
    """Follows a run's events in order. The first `listed` ranks are away until they first join."""

    def __init__(self, events: Iterable[Event] = (), listed: int = 0) -> None:
        self._spans: list[Span] = []
        self._open: defaultdict[Target, list[Span]] = defaultdict(list)
        self._restarting: dict[Target, Span] = {}  # kills that have ended, until the comeback
        for worker in range(listed):
            self._begin(Span(worker, AWAY, 0.0))
        for event in events:
            self.take(event)

    @property
    def faults(self) -> list[Span]:
        """The faults so far, without the absences. One that is still in force ends at infinity."""
        return [span for span in self._spans if span.event and span.start < span.end]

    def until(self, end: float) -> list[Span]:
        """Returns the faults and absences that began before `end`, and cuts them off there."""
        begun = (span for span in self._spans if span.start < min(span.end, end))
        return [replace(s, end=min(s.end, end), is_lasting=s.end > end) for s in begun]

    def take(self, event: Event) -> list[Span]:
        """Returns the spans that this event begins or ends."""
        worker = "server" if event.worker is None or event.shared else event.worker
        in_force = self._open[worker]
        match event.event:
            case "fault":
                # Each worker reports a fault of the server's link, and a new worker reports a
                # lasting delay again.
                known = _named_by(event, in_force)
                if known and (event.shared or known.is_inherited):
                    return []
                return self._begin(Span(worker, event.kind or "", event.time, event=event))
            case "heal" if span := _named_by(event, in_force):
                span.is_cut_short = bool(event.live)
                if span.kind == "kill":
                    self._restarting[worker] = span
                return self._end([span], event.time)
            case "reset":
                return self._reset(in_force, event.time)
            case "leave":
                return self._begin(Span(worker, AWAY, event.time))
            case "join":
                self._come_back(worker, event)
                return self._end([span for span in in_force if span.kind == AWAY], event.time)
            case "resume":
                self._come_back(worker, event)
                return self._resume(event.time)
        return []

    def _reset(self, in_force: list[Span], time: float) -> list[Span]:
        """Ends the faults of a rank's previous supervisor. A link that was made slow stays slow."""
        ended = []
        for span in in_force:
            if span.event and span.kind == "delay" and not span.event.live:
                span.is_inherited = True
            elif span.event:
                span.is_cut_short = True
                ended.append(span)
        return self._end(ended, time)

    def _resume(self, time: float) -> list[Span]:
        """Forgets all after `time`, since the clock may have gone back to a checkpoint."""
        for span in self._spans:
            span.start = min(span.start, time)
            if time < span.end < math.inf:
                span.end = time
                span.is_cut_short = True
        # A server that resumes is neither dead nor frozen, whatever was last logged of it.
        over = [span for span in self._open["server"] if span.kind in ("kill", "freeze")]
        return self._end(over, time)

    def _come_back(self, worker: Target, event: Event) -> None:
        if kill := self._restarting.pop(worker, None):
            kill.comeback = event

    def _begin(self, span: Span) -> list[Span]:
        self._spans.append(span)
        self._open[span.worker].append(span)
        return [span]

    def _end(self, spans: list[Span], time: float) -> list[Span]:
        for span in spans:
            span.end = time
            self._open[span.worker] = [each for each in self._open[span.worker] if each is not span]
        return spans


def _named_by(event: Event, in_force: list[Span]) -> Span | None:
    """Returns the oldest fault that the event could be about. Format 3 has no `began`."""

    def name(each: Event) -> object:
        return each.kind, each.direction, each.link, each.began

    return next((span for span in in_force if span.event and name(span.event) == name(event)), None)
