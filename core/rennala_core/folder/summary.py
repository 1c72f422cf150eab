"""Reads and writes summary.json, which says how a run stands. docs/run-folder.md has each key."""

import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal, TypeAlias, TypeVar

from rennala_core.folder import files
from rennala_core.folder.records import with_nan

Status: TypeAlias = Literal["running", "finished", "stopped", "stalled", "diverged", "failed"]
Stored = TypeVar("Stored", "Summary", "Account", "Best")
_ROOM_FOR_NOTES = 16 << 10  # bytes


@dataclass
class Account:
    """One worker's totals: its gradients, the bytes of its tensors, and its seconds.

    The seconds are None if they are not known, as in a run that format 3 began.
    """

    id: int
    computed: int = 0
    used: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
    busy_seconds: float | None = None  # for which it had an unfinished job
    used_seconds: float | None = None  # the part of those that went into used gradients

    @staticmethod
    def new(worker: int) -> "Account":
        return Account(worker, busy_seconds=0.0, used_seconds=0.0)

    def add_seconds(self, *, busy: float = 0.0, used: float = 0.0) -> None:
        if self.busy_seconds is not None and self.used_seconds is not None:
            self.busy_seconds += busy
            self.used_seconds += used


@dataclass(frozen=True)
class Best:
    """The round whose evaluation has been the best so far, and its value of the metric."""

    round: int
    value: float


@dataclass(kw_only=True)
class Summary:
    """The contents of summary.json. The run's writer updates it in place as rounds end."""

    format: int = files.FORMAT
    status: Status = "running"
    rounds: int = 0
    time: float = 0.0
    # Three values for what `time` should be, in seconds.
    predicted: float | None = None  # by the paper, from the powers alone
    modelled: float | None = None  # by the simulator, with links and faults
    hindsight: float | None = None  # by the paper, with measured speeds for unthrottled workers
    metrics: dict[str, float] = field(default_factory=dict)
    metrics_round: int = 0
    train_loss: float | None = None
    best: Best | None = None
    simulated: bool = False
    reason: str | None = None
    notes: list[str] = field(default_factory=list)
    id: str | None = None  # of a real run
    workers: list[Account] = field(default_factory=list)

    @property
    def ratio(self) -> float | None:
        """The run's time over the time that the powers predict."""
        return self.time / self.predicted if self.predicted else None

    @staticmethod
    def from_json(stored: Any) -> "Summary":
        summary = _from_json(Summary, stored)
        summary.metrics = with_nan(summary.metrics)
        summary.workers = [_from_json(Account, each) for each in stored.get("workers", [])]
        summary.best = _from_json(Best, stored["best"]) if stored.get("best") else None
        return summary

    def write(self, folder: Path) -> None:
        """Writes summary.json. A run that has ended first frees the room from `reserve_room`."""
        if self.status != "running":
            with files.writing(folder):
                (folder / files.RESERVE).unlink(missing_ok=True)
        files.replace_text(folder / files.SUMMARY, self._to_text())

    def reserve_room(self, folder: Path) -> None:
        """Sets aside enough of the disk to write the summary that says how the run ended."""
        size = 2 * len(self._to_text()) + _ROOM_FOR_NOTES
        with files.writing(folder):
            (folder / files.RESERVE).write_bytes(os.urandom(size))  # zeros could be compressed

    def _to_text(self) -> str:
        stored = vars(self) | {"ratio": self.ratio}
        stored["workers"] = [vars(account) for account in self.workers]
        stored["best"] = vars(self.best) if self.best else None
        for key in "id", "best":
            if stored[key] is None:
                del stored[key]
        return files.to_json(stored, indent=2) + "\n"


def _from_json(kind: type[Stored], stored: Any) -> Stored:
    """Builds a dataclass from the keys of a JSON object, ignoring any key that is not a field."""
    return kind(**{each.name: stored[each.name] for each in fields(kind) if each.name in stored})
