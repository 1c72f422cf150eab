"""What a run's logs say so far, taken in as their bytes arrive."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from rennala.dashboard.series import Binned, Thinned
from rennala_core.folder.records import COLUMNS, Event, Scores, row_from_cells
from rennala_proto import rennala_pb2 as pb

_METRICS = 100
_WARNINGS = 50  # from events; the newest are kept


class _Lines:
    def __init__(self) -> None:
        self._rest = b""

    def of(self, piece: bytes) -> Iterator[bytes]:
        *whole, self._rest = (self._rest + piece).split(b"\n")
        return iter(whole)


class History:
    """Raises ValueError, KeyError, IndexError or TypeError for a line that makes no sense."""

    def __init__(self, workers: int) -> None:
        self.rounds = Thinned()  # round, time, predicted, modelled, train_loss
        self.metrics: dict[str, Thinned] = {}  # time, value
        self.used = Binned(workers)
        self.last_round_at = 0.0
        # Those that begin or end a fault or an absence, by worker; and the server's own.
        self.events: dict[object, list[Event]] = defaultdict(list)
        self.speeds: dict[int, float] = {}  # measured, of workers that run flat out
        self.notes: list[str] = []
        self.complaints: dict[str, float] = {}  # with the time of the last like it
        self._rows, self._events, self._scores = _Lines(), _Lines(), _Lines()

    def take_in(self, update: pb.Update) -> None:
        self.notes += update.notes
        for line in self._rows.of(update.rounds):
            if not line.startswith(b"round,"):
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
        if event.event in ("join", "leave", "fault", "heal"):
            self.events["server" if event.worker is None else event.worker].append(event)
        elif event.event == "speed" and isinstance(event.worker, int):
            self.speeds[event.worker] = event.power
        elif event.event in ("refused", "dropped"):
            fate = " is dropped" if event.event == "dropped" else ""
            text = f"worker {event.worker}{fate}: {event.reason}"
            self.complaints.pop(text, None)
            self.complaints[text] = event.time
            if len(self.complaints) > _WARNINGS:
                del self.complaints[next(iter(self.complaints))]
