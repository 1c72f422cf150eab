"""Builds the live page's history of a run from the run's logs, as their bytes arrive."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from rennala.dashboard.series import Binned, Thinned
from rennala_core.folder.records import COLUMNS, Event, Scores, row_from_cells
from rennala_core.runs.fault_spans import FaultLog
from rennala_proto import rennala_pb2 as pb

_METRICS = 100  # the most that are kept
_WARNINGS = 50  # the most complaints that are kept; the oldest go first


class _Lines:
    """Splits a stream of bytes into lines, and holds an unfinished line for the next piece."""

    def __init__(self) -> None:
        self._rest = b""

    def of(self, piece: bytes) -> Iterator[bytes]:
        *whole, self._rest = (self._rest + piece).split(b"\n")
        return iter(whole)


class History:
    """The curves, events and warnings of a run so far.

    A malformed line raises ValueError, KeyError, IndexError or TypeError.
    """

    def __init__(self, workers: int, listed: int) -> None:
        self.rounds = Thinned()  # round, time, predicted, modelled, train_loss
        self.metrics: dict[str, Thinned] = {}  # time, value
        self.used = Binned(workers)  # each worker's gradients that rounds used
        self.last_round_at = 0.0
        self.faults = FaultLog(listed=listed)
        self.has_joined: set[object] = set()
        self.speeds: dict[int, float] = {}  # measured gradients a second, of unthrottled workers
        self.notes: list[str] = []
        self.complaints: dict[str, float] = {}  # each refusal or drop, with its latest time
        self._rows = _Lines()
        self._events = _Lines()
        self._scores = _Lines()

    def take_in(self, update: pb.Update) -> None:
        self.notes += update.notes
        for line in self._rows.of(update.rounds):
            if not line.startswith(b"round,"):  # the CSV's header
                self._round(line)
        for event in map(Event.from_line, self._events.of(update.events)):
            self._event(event)
        for scores in map(Scores.from_line, self._scores.of(update.metrics)):
            for name, value in scores.metrics.items():
                if name in self.metrics or len(self.metrics) < _METRICS:
                    finite = value if math.isfinite(value) else None
                    self.metrics.setdefault(name, Thinned()).add(scores.time, finite)

    def _round(self, line: bytes) -> None:
        row = row_from_cells(dict(zip(COLUMNS, line.decode().split(","), strict=False)))
        time = row["time"]
        self.rounds.add(row["round"], time, row["predicted"], row["modelled"], row["train_loss"])
        counts = Counter(row["counts"]) + Counter(row["late"]) if row["late"] else row["counts"]
        self.used.add(self.last_round_at, time, list(counts), np.array(list(counts.values())))
        self.last_round_at = time

    def _event(self, event: Event) -> None:
        self.faults.take(event)
        if event.event == "join":
            self.has_joined.add(event.worker)
        elif event.event == "speed" and isinstance(event.worker, int):
            self.speeds[event.worker] = event.power
        elif event.event in ("refused", "dropped"):
            fate = " is dropped" if event.event == "dropped" else ""
            text = f"worker {event.worker}{fate}: {event.reason}"
            self.complaints.pop(text, None)  # so that a repeat moves to the newest end
            self.complaints[text] = event.time
            if len(self.complaints) > _WARNINGS:
                del self.complaints[next(iter(self.complaints))]
