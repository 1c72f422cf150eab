"""Chooses a study's target, and each method's best setting under each condition."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from statistics import fmean
from typing import NamedTuple

import numpy as np

from rennala.study.axes import as_typed
from rennala.study.design import Design
from rennala.study.outcomes import TrialOutcome

Condition = tuple[int, ...]  # for each `--across` key, the index of its value
QUARTILES_FROM = 5  # seeds


class Spread(NamedTuple):
    """The mean of a measure over the seeds, its range, and with enough seeds its quartiles."""

    mean: float
    low: float
    high: float
    lower_quartile: float = math.nan
    upper_quartile: float = math.nan


class Candidate(NamedTuple):
    """One setting of one method under one condition, with a run for each seed."""

    method: str
    condition: Condition
    runs: list[TrialOutcome]

    def spread(self, of: Callable[[TrialOutcome], float | None]) -> Spread:
        """Returns the spread of a measure over the seeds. It is all NaN if a seed has no value."""
        values = [math.nan if (value := of(run)) is None else value for run in self.runs]
        if any(map(math.isnan, values)):
            return Spread(math.nan, math.nan, math.nan)
        mean = sum(value / len(values) for value in values)
        if len(values) < QUARTILES_FROM or not math.isfinite(mean):
            return Spread(mean, min(values), max(values))
        return Spread(mean, *np.percentile(values, [0, 100, 25, 75]).tolist())

    @property
    def times(self) -> list[float]:
        """The times to the target, of the seeds that reached it."""
        return [run.arrival.time for run in self.runs if run.arrival.time < math.inf]

    @property
    def done(self) -> "Candidate":
        """The same candidate, without the runs that are missing or have failed."""
        return self._replace(runs=[run for run in self.runs if run.is_done])

    @property
    def missed(self) -> int:
        """The seeds whose runs ended without reaching the target."""
        return sum(run.is_done for run in self.runs) - len(self.times)

    @property
    def absent(self) -> int:
        """The seeds whose runs are missing, or have failed. Those say nothing about the method."""
        return sum(not run.is_done for run in self.runs)

    @property
    def sort_key(self) -> tuple[float, ...]:
        """Least for the best: most seeds that arrive, then mean time, then the final value."""
        values = [run.goal.sign * run.value for run in self.runs if run.can_arrive]
        return -len(self.times), fmean(self.times or [0]), -len(values), fmean(values or [0])

    @property
    def setting(self) -> str:
        trial = self.runs[0].trial
        return " ".join(f"{axis.key}={as_typed(trial.keys[axis.key])}" for axis in trial.tuned)


class Comparison:
    """A study's results, with the best candidate for each method and condition in `best`.

    The target of `goal` is the study's, or the experiment's `target_loss`. If there is neither, it
    is the best value that all methods reach, and `set_by` is the candidate that limits it. Making a
    comparison sets each outcome's `arrival`.
    """

    def __init__(self, design: Design, outcomes: list[TrialOutcome]) -> None:
        self.design = design
        self.outcomes = outcomes
        self.methods = [*dict.fromkeys(outcome.trial.method for outcome in outcomes)]
        self.conditions = sorted({outcome.trial.condition for outcome in outcomes})
        # The runs that differ only in their seed, by method, condition and setting.
        seeds: dict[tuple[str, Condition, Condition], list[TrialOutcome]] = defaultdict(list)
        for outcome in outcomes:
            trial = outcome.trial
            seeds[trial.method, trial.condition, trial.setting].append(outcome)
        self.seeds = max(map(len, seeds.values()))
        rivals: dict[tuple[str, Condition], list[Candidate]] = defaultdict(list)
        for (method, condition, _), runs in seeds.items():
            rivals[method, condition].append(Candidate(method, condition, runs))

        given = {outcome.trial.experiment.target_loss for outcome in outcomes}
        target = design.goal.target
        self.set_by: Candidate | None = None
        if given == {None} and design.target is None:
            target, self.set_by = _common_value(rivals.values(), design.goal.sign)
        elif len(given) == 1 and (only := next(iter(given))) is not None:
            target = only
        self.goal = design.goal._replace(target=target)
        for outcome in outcomes:
            own = outcome.trial.experiment.target_loss  # which may itself be a condition
            outcome.arrival = outcome.arrival_at(target if own is None else own)
        self.best = {
            (method, condition): min(rivals[method, condition], key=lambda each: each.sort_key)
            for condition in self.conditions
            for method in self.methods
        }

    def values_of(self, condition: Condition) -> list[str]:
        pairs = zip(self.design.conditions, condition, strict=True)
        return [as_typed(axis.values[index]) for axis, index in pairs]

    def edges(self) -> list[str]:
        """Names each best value that is the least or the greatest one tried."""
        found = []
        for candidate in self.best.values():
            trial = candidate.runs[0].trial
            for axis in trial.tuned if candidate.times else ():
                value, values = trial.keys[axis.key], axis.values
                if axis.is_numeric and len(values) > 1 and value in (min(values), max(values)):
                    way = "lower" if value == min(values) else "higher"
                    found.append(f"{candidate.method} at {axis.key}={value} (try {way})")
        return [*dict.fromkeys(found)]


def _common_value(rivals: Iterable[list[Candidate]], sign: int) -> tuple[float, Candidate | None]:
    """Returns the best final value that every method reaches, and the candidate that sets it.

    Each method must reach that value under every condition and with every seed that has been run. A
    method that learns nothing under a condition is ignored there, or the target would be trivial.
    """

    def worst_seed(candidate: Candidate) -> float:
        runs = candidate.done.runs
        has_learnt = runs and all(run.has_improved for run in runs)
        return max(sign * run.value for run in runs) if has_learnt else math.inf

    # Take each method's best setting under each condition. The worst of those sets the target.
    best = (min(candidates, key=worst_seed) for candidates in rivals)
    last = max((c for c in best if worst_seed(c) < math.inf), key=worst_seed, default=None)
    return (sign * worst_seed(last), last) if last else (math.nan, None)
