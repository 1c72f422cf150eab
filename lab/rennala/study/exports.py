"""A study's results for programs: the rows of sweep.csv, sweep.json, and every evaluation."""

import csv
import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rennala.study.axes import SEED
from rennala.study.comparison import Comparison
from rennala.study.outcomes import TrialOutcome
from rennala_core.folder import files

_CSV = "sweep.csv"
_JSON = "sweep.json"


def run_rows(study: Comparison) -> Iterator[dict[str, Any]]:
    """Yields a row for each run. None stands for never, and for what is not known."""
    for run, keys in _with_keys(study):
        summary, arrival = run.summary, run.arrival
        best = study.best[run.trial.method, run.trial.condition]
        results = {
            "status": run.status,
            "rounds": summary.rounds,
            "time": summary.time,
            "predicted": summary.predicted,
            "modelled": summary.modelled,
            "time_to_target": arrival.time,
            "loss": run.last("loss"),
            "folder": run.trial.name,
            "gradients_to_target": arrival.gradients,
            "worker_seconds_to_target": arrival.worker_seconds,
            "bytes_to_target": arrival.bytes,
            "staleness": run.staleness,
            "busy_seconds": _total([each.busy_seconds for each in summary.workers]),
            "used_seconds": _total([each.used_seconds for each in summary.workers]),
            "unconfirmed": arrival.is_unconfirmed,
            "best": any(run is each for each in best.runs),
        }
        results.setdefault(study.goal.metric, run.value)
        asked = {f"{key}_asked" if key in results else key: value for key, value in keys.items()}
        yield asked | {name: _if_finite(value) for name, value in results.items()}


def evaluation_rows(study: Comparison) -> Iterator[dict[str, Any]]:
    for run, keys in _with_keys(study):
        for round, time, metrics in run.scores:
            place = keys | {"round": round, "time": time, "gradients": run.gradients_by(round)}
            yield place | {name: value for name, value in metrics.items() if name not in place}


def save_csv(study: Comparison, folder: Path) -> None:
    rows = list(run_rows(study))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, rows[0]))
    writer.writerows(map(_cell, row.values()) for row in rows)
    files.replace_text(folder / _CSV, text.getvalue())


def save_json(study: Comparison, folder: Path) -> None:
    best = {run.trial.name for candidate in study.best.values() for run in candidate.runs}
    trials = [
        {
            "run": run.trial.name,
            "method": run.trial.experiment.method.name,
            "settings": run.trial.keys,
            "status": run.status,
            "reason": run.summary.reason,
            "time_to_target": run.arrival.time,
            "gradients_to_target": run.arrival.gradients,
            "final_loss": run.last("loss"),
            "best": run.trial.name in best,
        }
        for run in study.outcomes
    ]
    goal = study.goal
    results = {"format": 1, "target_loss": goal.target if goal.is_usual else None}
    text = files.to_json(results | goal._asdict() | {"trials": trials}, indent=2)
    files.replace_text(folder / _JSON, text + "\n")


def _with_keys(study: Comparison) -> Iterator[tuple[TrialOutcome, dict[str, Any]]]:
    """Yields each run with its value of every key. A key of another variant has None."""
    keys = dict.fromkeys(key for run in study.outcomes for key in run.trial.keys if key != SEED)
    for run in study.outcomes:
        trial = run.trial
        yield run, {key: trial.keys.get(key) for key in keys} | {SEED: trial.experiment.seed}


def _total(values: list[float | None]) -> float | None:
    return sum(filter(None, values)) if values and None not in values else None


def _if_finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if not isinstance(value, str):
        return files.to_json(value)
    # The quote keeps a spreadsheet from taking the text for a formula.
    return "'" + value if value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
