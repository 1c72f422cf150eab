"""How far a run has come. Under `adapt` that is told by its gradients, and not by its rounds."""

from rennala_core.coordinator.commands import Step
from rennala_core.spec.experiment import Experiment


def rounds_done(experiment: Experiment, step: Step) -> float:
    """After that step, as the file counts them. The run ends at `experiment.rounds`."""
    if not (experiment.adapt and step.plan):
        return step.round
    used = step.plan.used + sum(step.counts.values())
    return min(used / experiment.method.batch_size, experiment.rounds)
