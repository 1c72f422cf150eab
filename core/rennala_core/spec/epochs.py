"""Converts `epochs` into rounds.

An epoch has as many rounds as an ordinary training loop with the same global batch would have
steps.
"""

import math

from rennala_core.methods.base import Method
from rennala_core.spec.experiment import Experiment, method_of, traits_of
from rennala_core.spec.problems import RowsTable


def gradients_per_round(experiment: Experiment) -> int:
    """Returns how many gradients a round uses when all the workers are equally fast."""
    if not isinstance(method_of(experiment), Method):
        return 1
    return traits_of(experiment).gradients_per_round or experiment.method.batch_size


def rounds_in_epoch(experiment: Experiment, rows: int) -> int:
    """Returns how many rounds it takes to use `rows` rows once, rounded up."""
    assert isinstance(experiment.problem, RowsTable)
    return -(-rows // (experiment.problem.samples * gradients_per_round(experiment)))


def rounds_of(epochs: float, rounds_in_epoch: int) -> int:
    """Returns the rounds in that many epochs, rounded up.

    A floating-point error adds no round: 1.1 epochs of 50 rounds are 55, and not 56.
    """
    return max(1, math.ceil(round(epochs * rounds_in_epoch, 6)))


def is_longer(experiment: Experiment, other: Experiment) -> bool:
    """Whether `experiment` asks for more epochs, or else for more rounds, than `other`."""
    return (experiment.epochs or experiment.rounds) > (other.epochs or other.rounds)
