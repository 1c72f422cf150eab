"""How far a run has come. Under `adapt` and `epochs` its gradients tell that."""

from rennala_core.coordinator.commands import Step
from rennala_core.spec.experiment import Experiment


def rounds_done(experiment: Experiment, step: Step) -> float:
    """After that step, as the file counts them. The run ends at `experiment.rounds`."""
    if step.span:
        return step.span[1]
    if not (experiment.adapt and step.plan):
        return step.round
    used = step.plan.used + sum(step.counts.values())
    return min(used / experiment.method.batch_size, experiment.rounds)


def rounds_before(experiment: Experiment, step: Step) -> float:
    if step.span:
        return step.span[0]
    if experiment.adapt and step.plan:
        return step.plan.used / experiment.method.batch_size
    return step.round - 1
