"""The types of the lines in a run's logs, and their text. docs/run-folder.md explains each key."""

import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypedDict, cast

from rennala_core.coordinator.commands import Call, Draws, Plan, Segment, Step
from rennala_core.errors import printable
from rennala_core.folder import files
from rennala_core.spec.faults import Fault, Target


class Row(TypedDict):
    """One line of rounds.csv. It is a dict, because `Result.rounds` gives these to the user."""

    round: int
    time: float
    predicted: float | None
    gradients: int
    counts: dict[int, int]
    loss: float | None
    modelled: float | None
    train_loss: float | None
    late: dict[int, int]
    batch_size: int | None
    step_size: float | None
    epoch: float | None
    staleness: int | None


COLUMNS = tuple(Row.__annotations__)


def row_to_line(row: Row) -> str:
    return ",".join(_cell_to_text(row.get(column)) for column in COLUMNS) + "\n"


def row_from_cells(cells: dict[str, str]) -> Row:
    """Parses a line of rounds.csv. Older formats lack the columns from `train_loss` on."""
    cells = dict.fromkeys(COLUMNS[COLUMNS.index("train_loss") :], "") | cells
    return cast(Row, {column: _cell_from_text(column, cells[column]) for column in COLUMNS})


def _cell_to_text(cell: object) -> str:
    if isinstance(cell, dict):
        return " ".join(f"{worker}:{count}" for worker, count in sorted(cell.items()))
    return "" if cell is None else str(cell)


def _cell_from_text(column: str, text: str) -> object:
    if column in ("counts", "late"):
        pairs = (pair.split(":") for pair in text.split())
        return {int(worker): int(count) for worker, count in pairs}
    if column in ("round", "gradients"):
        return int(text)
    if column in ("batch_size", "staleness"):
        return int(text) if text else None
    return float(text) if text or column == "time" else None


class Scores(NamedTuple):
    """One evaluation, and a line of metrics.jsonl."""

    round: int
    time: float
    metrics: dict[str, float]

    def to_line(self) -> str:
        return files.to_json(self._asdict()) + "\n"

    @staticmethod
    def from_line(line: str | bytes) -> "Scores":
        scores = Scores(**json.loads(line))
        return scores._replace(metrics=with_nan(scores.metrics))


def with_nan(metrics: Mapping[str, float | None]) -> dict[str, float]:
    """Returns stored metrics with NaN in place of JSON's null."""
    return {
        printable(name): math.nan if value is None else value for name, value in metrics.items()
    }


class Event(NamedTuple):
    """One line of events.jsonl. Each kind of event sets a few fields, and stores only those."""

    time: float
    event: str
    worker: Target | None = None
    kind: str | None = None
    reason: str | None = None
    round: int | None = None
    finished: int | None = None
    unfinished: bool | None = None
    power: Any = None  # a table after `rennala power`, and a number for a measured speed
    private: bool | None = None  # the worker trains on data of its own, which the server lacks
    seconds: float | None = None
    upload_cut_at: int | None = None
    direction: str | None = None
    link: dict[str, float] | None = None  # the keys that a delay fault changes, if all are numbers
    live: bool | None = None  # an operator did it
    began: float | None = None  # when a fault was due, which pairs it with its heal
    shared: bool | None = None  # the fault is on the server's link, and so on every worker's
    device: str | None = None  # the type of the worker's device, unless it is the CPU
    threads: int | None = None  # how many PyTorch uses at the worker
    sketch: list[list[float | None]] | None = None  # the fingerprint that is expected of a rank

    @staticmethod
    def of_fault(time: float, event: str, worker: Target, fault: Fault | None) -> "Event":
        if fault is None:
            return Event(time, event, worker)
        return Event(
            time,
            event,
            worker,
            fault.kind,
            direction=fault.direction,
            link=fault.numbers,
            began=fault.at,
            shared=(fault.worker == "server" and worker != "server") or None,
        )

    def as_fault(self) -> Fault:
        """Rebuilds the fault of a `fault` event. The event must hold all of the fault's keys."""
        keys = {"kind": self.kind, "direction": self.direction, "duration": self.seconds}
        return Fault.model_validate(
            {"at": self.time, "worker": self.worker, **keys, **(self.link or {})}
        )

    def to_line(self) -> str:
        return files.to_json({k: v for k, v in self._asdict().items() if v is not None}) + "\n"

    @staticmethod
    def from_line(line: str | bytes) -> "Event":
        return Event(**json.loads(line))


class Delays(NamedTuple):
    """Seconds lost in a round, as the server measured them."""

    server: float = 0.0  # from the end of the last round to handing out this one's point
    network: float = 0.0  # down to, and back up from, the worker that ended the round
    compute: float = 0.0  # the most that any worker's real compute ran behind its schedule


class Spent(NamedTuple):
    """What all the workers together have spent since the run began."""

    seconds: float  # for which they were busy
    bytes: int  # of tensors, in both directions


class Entry(NamedTuple):
    """A finished round, and its line in record.jsonl."""

    time: float
    step: Step
    fingerprint: list[float]  # of the round's gradient, for `verify`
    delays: Delays = Delays()
    ideal: float | None = None  # when the powers alone would have ended it, from its real start
    spent: Spent | None = None  # by its end. Format 3 did not record it

    def to_line(self) -> str:
        step = self.step
        fields = {
            "round": step.round,
            "time": self.time,
            "used": list(map(_fields, step.used)),
            "weights": list(step.weights.items()),
            "factor": step.factor,
            "fingerprint": self.fingerprint,
            "delays": [round(delay, 7) for delay in self.delays],
            "ideal": self.ideal,
        }
        if self.spent:
            fields["spent"] = round(self.spent.seconds, 7), self.spent.bytes
        if step.plan:
            fields["plan"] = step.plan._asdict()
        if step.epochs:
            fields["epochs"] = step.epochs
        if step.calls:
            fields["calls"] = [call[:1] if call.worker is None else call for call in step.calls]
        return files.to_json(fields).replace(" ", "") + "\n"

    @staticmethod
    def from_line(line: str) -> "Entry":
        fields = json.loads(line)
        used = tuple(map(_draws, fields["used"]))
        plan = Plan(**fields["plan"]) if "plan" in fields else None
        weights = dict(fields["weights"])
        epochs = fields.get("epochs")
        calls = tuple(Call(*each) for each in fields.get("calls", ()))
        step = Step(fields["round"], used, weights, fields["factor"], plan, epochs, calls=calls)
        delays = Delays(*fields["delays"])
        spent = Spent(*fields["spent"]) if "spent" in fields else None
        return Entry(fields["time"], step, fields["fingerprint"], delays, fields["ideal"], spent)


def _fields(draws: Draws) -> tuple[object, ...]:
    """Returns a `Draws` as it is stored: its fields in order, without trailing defaults."""
    if not draws.segments:
        return draws if draws.summed else draws[:4]  # up to `size`
    return *draws[:5], list(map(_segment_fields, draws.segments))  # without `summed`


def _segment_fields(segment: Segment) -> tuple[object, ...]:
    """Returns a `Segment` as it is stored: its fields in order, without trailing defaults."""
    if segment.unstepped:
        return segment
    if segment.cuts or segment.held:
        return segment[:7]  # up to `held`
    return segment[:5]  # up to `steps`


def _draws(fields: list[Any]) -> Draws:
    """Undoes `_fields`."""
    draws = Draws(*fields)
    return draws._replace(segments=tuple(Segment(*segment) for segment in draws.segments))
