"""Measures how far a run has come, in *nominal* rounds: the unit of `experiment.rounds`.

Normally each step is one nominal round. Under `adapt` and `epochs` a real round may be larger or
smaller than that, so progress is worked out from the gradients that were used.
"""

import math

from rennala_core.coordinator.commands import Step
from rennala_core.spec.experiment import Experiment


def rounds_done(experiment: Experiment, step: Step) -> float:
    """Returns the nominal rounds done after this step. The run ends at `experiment.rounds`."""
    if step.span:  # under `epochs`, the step itself holds the nominal rounds before and after it
        _, after = step.span
        return after
    if not (step.plan and experiment.exchange.counts_gradients):
        return step.round
    used = step.plan.used + sum(step.counts.values())  # gradients of earlier rounds, and of this
    return min(experiment.exchange.nominal_rounds(step.round, used), experiment.rounds)


def rounds_before(experiment: Experiment, step: Step) -> float:
    """Returns the nominal rounds that were done before this step."""
    if step.span:
        before, _ = step.span
        return before
    if step.plan:
        return experiment.exchange.nominal_rounds(step.round - 1, step.plan.used)
    return step.round - 1


def seconds_left(experiment: Experiment, done: float, in_all: float, now: float) -> float | None:
    """Estimates the seconds on the run's clock until its end, from its mean pace so far.

    Returns None before the first round, and if nobody knows of rounds beyond those that are done.
    """
    if not 0 < done < in_all:
        return None
    return max(0.0, min(now * in_all / done, experiment.max_time or math.inf) - now)
