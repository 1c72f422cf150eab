"""Reads how each run of a study ended, and finds when its metric reached a target."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rennala.study.design import Trial
from rennala.study.goal import Goal
from rennala.study.inputs import INPUTS, listed
from rennala_core.arrays import Array
from rennala_core.errors import InputError
from rennala_core.folder.reader import RunFolder, read_rows
from rennala_core.folder.records import Scores
from rennala_core.folder.summary import Summary
from rennala_core.runs.evaluations import has_blown_up

DONE = "finished", "stalled", "diverged"  # doing such a run again would tell nothing new
_HOLD = 0.1  # of its rounds, for which a run with no `target_hold` must have stayed at the target


class Curve(NamedTuple):
    """Arrays with an entry for each evaluation, of which the first is of x⁰."""

    round: Array
    time: Array
    gradients: Array  # used so far
    value: Array  # of the study's metric


class Arrival(NamedTuple):
    """What a run had spent when it reached the target for good. Infinity means that it never did.

    NaN means that the run's format did not record that.
    """

    time: float = math.inf
    gradients: float = math.inf
    worker_seconds: float = math.inf
    bytes: float = math.inf
    is_unconfirmed: bool = False  # the run ended before it could show that it stays at the target


@dataclass
class TrialOutcome:
    """How one trial ended. `status` is its summary's, or else "missing" or "failed"."""

    trial: Trial
    folder: Path
    goal: Goal
    summary: Summary
    status: str
    scores: list[Scores] = field(default_factory=list)
    arrival: Arrival = Arrival()  # noqa: RUF009
    is_outdated: bool = False

    @staticmethod
    def read(trial: Trial, study: Path, goal: Goal, error: str | None = None) -> "TrialOutcome":
        """Reads the trial's run folder. `error` is why the run failed, if it has just failed."""
        folder = study / trial.name
        try:
            run = RunFolder(folder)
            scores = run.scores
        except InputError:
            status = "failed" if error else "missing"
            return TrialOutcome(trial, folder, goal, Summary(reason=error), status)
        summary = run.summary
        summary.reason = error or summary.reason
        status = "missing" if summary.status == "running" else summary.status
        outcome = TrialOutcome(trial, folder, goal, summary, "failed" if error else status, scores)
        losses = outcome.values_of("loss")
        if losses and has_blown_up(losses[0], losses[-1]) and outcome.is_done:
            outcome.status = "diverged"
            if summary.status == "finished":
                summary.reason = "the loss has blown up; lower step_size"
        return outcome

    def as_outdated(self, changed: list[Path]) -> "TrialOutcome":
        """Returns an outcome that counts as missing, and names the changed files as its reason."""
        names = listed(Path(path.name) for path in changed)
        reason = f"it used another version of {names}" if changed else f"it has no {INPUTS}"
        summary = Summary(reason=reason)
        return TrialOutcome(
            self.trial, self.folder, self.goal, summary, "missing", is_outdated=True
        )

    def values_of(self, metric: str) -> list[float]:
        return [each.metrics[metric] for each in self.scores if metric in each.metrics]

    def last(self, metric: str) -> float:
        return [math.nan, *self.values_of(metric)][-1]

    @cached_property
    def value(self) -> float:
        """The study's metric at the last evaluation."""
        return self.last(self.goal.metric)

    @property
    def has_improved(self) -> bool:
        sign = self.goal.sign
        return self.can_arrive and sign * self.value < sign * self.values_of(self.goal.metric)[0]

    @property
    def is_done(self) -> bool:
        return self.status in DONE

    @property
    def can_arrive(self) -> bool:
        """Whether the run ended with a usable value, so that it may have reached a target."""
        return self.is_done and self.status != "diverged" and math.isfinite(self.value)

    @property
    def warnings(self) -> list[str]:
        return [note for note in self.summary.notes if note.startswith("warning")]

    @cached_property
    def staleness(self) -> float:
        """The mean of its rounds' staleness."""
        known = [each for each in self._rounds[1] if not math.isnan(each)]
        return sum(known) / len(known) if known else math.nan

    def gradients_by(self, round: int) -> int:
        gradients, _ = self._rounds
        return int(gradients[min(round, len(gradients) - 1)])

    def curve(self) -> Curve:
        metric = self.goal.metric
        points = [
            (each.round, each.time, self.gradients_by(each.round), each.metrics[metric])
            for each in self.scores
            if metric in each.metrics
        ]
        return Curve(*np.array(points, float).reshape(-1, 4).T)

    def arrival_at(self, target: float) -> Arrival:
        """Finds the first evaluation after a step from which the metric stays at the target."""
        sign = self.goal.sign
        if not (self.can_arrive and self.summary.rounds and sign * self.value <= sign * target):
            return Arrival()
        curve = self.curve()
        is_short = ~(sign * curve.value <= sign * target) | (curve.round == 0)  # which NaN is too
        if (first := max(np.flatnonzero(is_short), default=-1) + 1) == len(curve.round):
            return Arrival()
        round = int(curve.round[first])
        entries = (each for each in RunFolder(self.folder).entries() if each.step.round == round)
        seconds, size = next((each.spent for each in entries), None) or (math.nan, math.nan)
        held = curve.round[-1] - round
        hold = self.trial.experiment.target_hold
        is_unconfirmed = bool(held < (_HOLD * curve.round[-1] if hold is None else hold))
        return Arrival(
            float(curve.time[first]), self.gradients_by(round), seconds, size, is_unconfirmed
        )

    @cached_property
    def _rounds(self) -> tuple[Array, Array]:
        """The gradients used by the end of each round from 0, and each round's staleness."""
        rows = read_rows(self.folder) if self.summary.rounds else ()
        pairs = [(row["gradients"] + sum(row["late"].values()), row["staleness"]) for row in rows]
        gradients, staleness = np.array([(0, None), *pairs], float).T
        return np.cumsum(gradients), staleness
