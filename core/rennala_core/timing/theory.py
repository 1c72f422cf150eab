"""Implements `[theory]`: the batch size, step size and rounds that the theorems prescribe.

The module also gives the times that the theorems promise, and their lower bounds. The source is
Tyurin, "Tight Time Complexities in Parallel Stochastic Optimization with Arbitrary Computation
Dynamics" (ICLR 2025). docs/theory.md lists the formulas.

The formulas are evaluated in exact fractions of the decimals that the user typed. So 0.07 / 0.01 is
exactly 7, and is not rounded up to 8.
"""

import math
from fractions import Fraction
from itertools import islice
from typing import cast

from rennala_core import limits
from rennala_core.errors import InputError
from rennala_core.methods.base import Method
from rennala_core.methods.malenia import Malenia
from rennala_core.methods.rennala import Rennala
from rennala_core.methods.traits import Theorems
from rennala_core.power.schedule import Power
from rennala_core.problems.task import Task
from rennala_core.spec.experiment import Experiment, TheoryTable, traits_of
from rennala_core.timing.predictor import Predictor

# The problem's constants that each setting's theorem needs, besides epsilon.
_NEEDS = {
    "nonconvex": ("variance", "smoothness", "gap"),
    "convex": ("variance", "lipschitz", "radius"),
    "smooth-convex": ("variance", "smoothness", "radius"),
}
_OVERRIDDEN = "\nwarning: the file overrides the theorem's values, so its guarantee does not hold"


def apply_theory(experiment: Experiment) -> Experiment:
    """Returns the experiment with the theorem's values for the keys that the file left out.

    Those keys are `rounds`, and the method's `batch_size`, `step_size`, `update` and `average`.
    """
    if experiment.theory is None:
        return experiment
    method = experiment.method
    if traits_of(experiment).theorems is None:
        raise InputError(
            f"theory: the theorems cover rennala and malenia, not {method.name}; "
            "remove [theory], and set batch_size, step_size and rounds yourself"
        )
    theory = _with_constants(experiment, experiment.theory)
    batch_size, rounds = _sizes(theory)
    batch_size = max(batch_size, 1 if _is_homogeneous(experiment) else experiment.size)
    if "batch_size" in method.model_fields_set:
        batch_size = method.batch_size
    if "rounds" in experiment.model_fields_set:
        rounds = experiment.rounds
    for key, value, limit in (
        ("rounds", rounds, limits.ROUNDS),
        ("method.batch_size", batch_size, limits.BATCH_SIZE),
    ):
        if value > limit:
            raise InputError(
                f"theory: asks for {key} of about 10^{len(str(value)) - 1}, past the limit of "
                f"{limit:,}; raise epsilon, or set {key} yourself"
            )
    filled = {
        "batch_size": batch_size,
        "step_size": _step_size(theory, traits_of(experiment).theorems, batch_size, rounds),
        **_update_of(theory),
    }
    method = method.model_copy(
        update={key: value for key, value in filled.items() if key not in method.model_fields_set}
    )
    return experiment.model_copy(update={"method": method, "rounds": rounds, "theory": theory})


def describe_theory(experiment: Experiment) -> str:
    """Returns a line about the constants and settings, with a warning if the theorem is void."""
    theory = experiment.theory
    method = experiment.method
    assert theory is not None
    constants = ", ".join(
        f"{name} {getattr(theory, name):.4g}"
        + (" (an estimate)" if name in theory.estimated else "")
        for name in ("epsilon", *_NEEDS[theory.setting])
    )
    return (
        f"theory ({theory.setting}): {constants}; batch_size {method.batch_size:,}, "
        f"step_size {method.step_size:.4g}, rounds {experiment.rounds:,}"
    ) + ("" if _follows(experiment, theory) else _OVERRIDDEN)


def _update_of(theory: TheoryTable) -> dict[str, object]:
    update = "accelerated" if theory.setting == "smooth-convex" else "sgd"
    return {"update": update, "average": theory.setting == "convex"}


def _follows(experiment: Experiment, theory: TheoryTable) -> bool:
    """Whether the run has the theorem's steps, and at least its batch size and rounds."""
    method = experiment.method
    batch_size, rounds = _sizes(theory)
    step_size = _step_size(
        theory, traits_of(experiment).theorems, method.batch_size, experiment.rounds
    )
    enough = method.batch_size >= batch_size and experiment.rounds >= rounds
    same_update = all(getattr(method, key) == value for key, value in _update_of(theory).items())
    return enough and same_update and math.isclose(method.step_size, step_size)


def theorem_time(experiment: Experiment, powers: dict[int, Power]) -> float | None:
    """Returns the time by which the nonconvex theorem says that the last round ends.

    This is the sequence as the paper prints it. For Malenia that asks for up to twice the gradients
    that the method's own rule needs. Returns None in any other setting.
    """
    if experiment.theory is None or experiment.theory.setting != "nonconvex":
        return None
    if any(power.cost for power in powers.values()):  # which the theorems do not cover
        return None
    epsilon, variance, *_ = _exact(experiment.theory)
    n = experiment.size
    if _is_homogeneous(experiment):
        return _time_of(Rennala(n, experiment.method.batch_size), powers, experiment.rounds)
    return _time_of(_harmonic(n, 2 * variance / (n * epsilon)), powers, experiment.rounds)


def lower_bound(experiment: Experiment, powers: dict[int, Power]) -> float | None:
    """Returns the time that no zero-respecting method can beat on the worst nonconvex problem.

    Such a method moves only along coordinates in which it has seen a nonzero gradient. The worst
    problem is a chain that reveals one coordinate at a time. The constants 152, 12 and 23 are those
    of the paper's proofs. Returns None in any other setting.
    """
    if experiment.theory is None or experiment.theory.setting != "nonconvex":
        return None
    if any(power.cost for power in powers.values()):  # which the theorems do not cover
        return None
    epsilon, variance, smoothness, gap = _exact(experiment.theory)
    n = experiment.size
    length = smoothness * gap / (2 * epsilon * 152 * 12)  # of the chain
    if _is_homogeneous(experiment):
        # The expected number of gradients that it takes to reveal a coordinate: the paper's 1/p.
        trials = max(variance / (2 * epsilon * 23**2), Fraction(1))
        rule: Method = Rennala(n, math.ceil(trials / 4))
        return _time_of(rule, powers, (math.floor(length) - 1) // 2) / 2
    faster = {worker: Power(power.curve, 16 * power.scale) for worker, power in powers.items()}
    rule = _harmonic(n, variance / (32 * 23**2 * epsilon * n))
    return _time_of(rule, faster, (math.floor(length / 2) - 2) // 2) / 2


def _is_homogeneous(experiment: Experiment) -> bool:
    """Whether the method's theorems are those for workers that all have the same data."""
    return traits_of(experiment).theorems == "homogeneous"


def _harmonic(workers: int, mean: Fraction) -> Malenia:
    """Returns the stop rule "the harmonic mean of the counts B_i is at least max(mean, 1)"."""
    # Malenia's rule is a harmonic mean of at least S/n. It works with a fraction for S too.
    return Malenia(workers, cast(int, workers * max(mean, Fraction(1))))


def _time_of(rule: Method, powers: dict[int, Power], rounds: int) -> float:
    """Returns when that many rounds of this stop rule have ended."""
    if rounds < 1:
        return 0.0
    predictor = Predictor(rule, powers)
    if all(power.curve.constant for power in powers.values()):
        return rounds * predictor.round_end(0.0)
    if rounds > limits.ROUNDS:
        raise InputError(
            f"theory: the lower bound spans over {limits.ROUNDS:,} rounds; raise epsilon"
        )
    return next(islice(predictor.times(), rounds - 1, None))


def _with_constants(experiment: Experiment, theory: TheoryTable) -> TheoryTable:
    """Returns the table with its missing constants worked out from the problem."""
    missing = [name for name in _NEEDS[theory.setting] if getattr(theory, name) is None]
    if not missing:
        return theory
    problem = Task(experiment).problem
    found = {}
    estimated = list(theory.estimated)
    for name in missing:
        constant = problem.constant(name)
        if constant is None or not (constant.value > 0 or name == "variance"):
            raise InputError(
                f"theory.{name}: the {theory.setting} setting needs it, and it cannot be worked "
                f"out for this {experiment.problem.kind} problem; give it in [theory]"
            )
        found[name] = float(f"{constant.value:.12g}")  # the same on every machine
        if constant.estimated:
            estimated.append(name)
    return theory.model_copy(update={**found, "estimated": estimated})


def _exact(theory: TheoryTable) -> list[Fraction]:
    """Returns ε and the setting's three constants as fractions, in the order of `_NEEDS`."""
    return [Fraction(str(getattr(theory, name))) for name in ("epsilon", *_NEEDS[theory.setting])]


def _sizes(theory: TheoryTable) -> tuple[int, int]:
    """Returns the theorem's batch size S and number of rounds K."""
    epsilon, variance, first, second = _exact(theory)
    if theory.setting == "nonconvex":
        smoothness, gap = first, second
        return math.ceil(variance / epsilon), math.ceil(24 * smoothness * gap / epsilon)
    if theory.setting == "convex":
        lipschitz, radius = first, second
        batch_size = math.ceil(variance / lipschitz**2)
        return batch_size, math.ceil(2 * (lipschitz * radius / epsilon) ** 2)
    smoothness, radius = first, second
    batch_size = _ceil_sqrt((variance * radius) ** 2 / (epsilon**3 * smoothness))
    return batch_size, _ceil_sqrt(64 * smoothness * radius**2 / epsilon)


def _step_size(
    theory: TheoryTable, theorems: Theorems | None, batch_size: int, rounds: int
) -> float:
    """Returns the theorem's step size γ for this batch size and number of rounds."""
    # The nonconvex setting has the gap in place of the radius, and its step size uses neither.
    epsilon, variance, first, radius = _exact(theory)
    if theory.setting == "convex":
        lipschitz = first
        return float(epsilon / (lipschitz**2 + variance / batch_size))
    smoothness = first
    if theory.setting == "smooth-convex":
        noise = 4 * variance * (rounds + 1) * (rounds + 2) ** 2
        noisy = math.sqrt(3 * radius**2 * batch_size / noise) if variance else math.inf
        return min(float(1 / (4 * smoothness)), noisy)
    if theorems == "homogeneous":
        return float(1 / (2 * smoothness))
    return float(min(epsilon * batch_size / (2 * variance) if variance else 1, 1) / smoothness)


def _ceil_sqrt(value: Fraction) -> int:
    """Returns ⌈√value⌉ exactly."""
    whole = math.ceil(value)
    return math.isqrt(whole - 1) + 1 if whole else 0
