"""`rennala sweep`: every combination of some settings, and the best of them for each method."""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rennala import api
from rennala.console import say, seconds
from rennala.folders import Destination
from rennala.report import write_report
from rennala_core.errors import InputError, RunError
from rennala_core.folder import files
from rennala_core.runs.evaluations import has_blown_up
from rennala_core.spec.experiment import Experiment, all_powers_of
from rennala_core.spec.loading import parse_value

COMBINATIONS = 10_000
RESULTS = "sweep.json"


@dataclass
class Trial:
    settings: dict[str, Any]
    experiment: Experiment
    folder: Path
    status: str = "failed"
    final_loss: float = math.inf
    records: tuple[tuple[float, float], ...] = ()  # each new lowest loss, with its time

    @property
    def label(self) -> str:
        return " ".join(f"{key}={value}" for key, value in self.settings.items())

    def time_to(self, target: float) -> float:
        if self.status == "diverged":
            return math.inf
        return next((time for time, loss in self.records if loss <= target), math.inf)

    def take_in(self, result: api.Result) -> None:
        losses = [(row["time"], row["loss"]) for row in result.rounds if row["loss"] is not None]
        records: list[tuple[float, float]] = []
        for time, loss in losses:
            if loss < (records[-1][1] if records else math.inf):
                records.append((time, loss))
        self.status, self.records = result.summary["status"], tuple(records)
        if losses:
            first, last = losses[0][1], losses[-1][1]
            self.final_loss = last if math.isfinite(last) else math.inf
            if has_blown_up(first, last):
                self.status = "diverged"


class Sweep:
    def __init__(
        self, file: Path, vary: list[str], fixed: dict[str, Any], out: Path | None
    ) -> None:
        self._folder = Destination.choose(out, None).folder
        if self._folder.exists() and any(self._folder.iterdir()):
            raise InputError(f"{self._folder} is not empty; choose another --out")
        axes = dict(_parse_axis(text) for text in vary)
        size = math.prod(map(len, axes.values()))
        if size > COMBINATIONS:
            raise InputError(f"--vary makes {size:,} combinations; the limit is {COMBINATIONS:,}")
        self._trials = []
        for number, values in enumerate(itertools.product(*axes.values()), start=1):
            settings = dict(zip(axes, values, strict=True))
            folder = self._folder / f"{number:0{len(str(size))}}"
            self._trials.append(Trial(settings, api.load(file, fixed | settings), folder))

    def run(self, live: bool) -> str:
        """Returns the closing table."""
        for trial in () if live else self._trials:
            all_powers_of(trial.experiment, "simulate")
        for number, trial in enumerate(self._trials, start=1):
            try:
                runner = api.run if live else api.simulate
                trial.take_in(runner(trial.experiment, trial.folder, report=False))
            except (RunError, InputError) as error:
                if number == 1 and isinstance(error, InputError):
                    raise
                say(f"error: {error}")
            outcome = f"{trial.status}, loss {trial.final_loss:.6g}"
            say(f"[{number}/{len(self._trials)}] {trial.label}: {outcome}")
        return self._conclude()

    def _conclude(self) -> str:
        by_method: dict[str, list[Trial]] = {}
        for trial in self._trials:
            by_method.setdefault(trial.experiment.method.name, []).append(trial)
        target = self._target(by_method)
        best = [
            min(trials, key=lambda trial: _rank(trial, target)) for trials in by_method.values()
        ]
        header = [
            "method",
            "best setting",
            f"time to loss {target:.6g}",
            "final loss",
            "status",
            "run",
        ]
        table = [header, *(_row(trial, target) for trial in best)]
        everything = [[header[0], "setting", *header[2:]], *(_row(t, target) for t in self._trials)]
        self._save(target, best)
        lines = _align([everything[0], *(r for r in everything[1:] if r[4] != "finished")])
        lines = ["Settings that did not finish:", *lines, ""] if lines[1:] else []
        if drawn := [trial for trial in best if (trial.folder / files.SUMMARY).exists()]:
            folders, names = (
                [trial.folder for trial in drawn],
                [t.experiment.method.name for t in drawn],
            )
            write_report(folders, self._folder, names=names, tables=[table, everything])
            lines.insert(0, f"saved: {self._folder / files.REPORT}\n")
        return "\n".join(lines + _align(table))

    def _target(self, by_method: dict[str, list[Trial]]) -> float:
        """`target_loss`, or else the lowest loss that every method reached."""
        if (given := self._trials[0].experiment.target_loss) is not None:
            return given
        lowest = (
            min(
                (t.records[-1][1] for t in trials if t.records and t.status != "diverged"),
                default=None,
            )
            for trials in by_method.values()
        )
        return max((loss for loss in lowest if loss is not None), default=math.nan)

    def _save(self, target: float, best: list[Trial]) -> None:
        trials = [
            {
                "run": trial.folder.name,
                "method": trial.experiment.method.name,
                "settings": trial.settings,
                "status": trial.status,
                "time_to_target": trial.time_to(target),
                "final_loss": trial.final_loss,
                "best": any(trial is each for each in best),
            }
            for trial in self._trials
        ]
        results = {"format": 1, "target_loss": target, "trials": trials}
        self._folder.mkdir(parents=True, exist_ok=True)
        files.replace_text(self._folder / RESULTS, files.to_json(results, indent=2) + "\n")


def _rank(trial: Trial, target: float) -> tuple[float, bool, float]:
    return trial.time_to(target), trial.status == "diverged", trial.final_loss


def _row(trial: Trial, target: float) -> list[str]:
    label = " ".join(f"{k}={v}" for k, v in trial.settings.items() if k != "method.name")
    loss = f"{trial.final_loss:.6g}" if trial.records else ""
    method = trial.experiment.method.name
    return [method, label, seconds(trial.time_to(target)), loss, trial.status, trial.folder.name]


def _align(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _parse_axis(text: str) -> tuple[str, list[Any]]:
    key, _, values = text.partition("=")
    if not values.strip(", "):
        raise InputError(f"--vary {text}: expected KEY=A,B, such as method.step_size=0.1,0.5")
    if "[" in values or "{" in values:  # their commas are not separators
        return key.strip(), parse_value(f"[{values}]")
    return key.strip(), [parse_value(value.strip()) for value in values.split(",") if value.strip()]
