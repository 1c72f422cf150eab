import numpy as np
import pytest
from scipy.optimize import approx_fprime

import rennala
from rennala_core.problems.task import Task
from rennala_core.timing.theory import describe_theory
from support.harness import own_problem


def theory_of(problem, setting, **more):
    document = {"rounds": 5, "problem": problem, "theory": {"setting": setting, "epsilon": 0.1}}
    return rennala.load(document | more)


def test_the_quadratics_constants_are_exact():
    problem = {"kind": "quadratic", "dimension": 7, "noise": 0.5}
    a = (2 * np.eye(7) - np.eye(7, k=1) - np.eye(7, k=-1)) / 4
    away = np.sqrt(7) * np.eye(7)[0] - np.linalg.solve(a, -np.eye(7)[0] / 4)
    theory = theory_of(problem, "nonconvex").theory
    assert theory.smoothness == pytest.approx(np.linalg.eigvalsh(a)[-1])
    assert theory.gap == pytest.approx(away @ a @ away / 2)
    assert (theory.variance, theory.estimated) == (7 * 0.25, [])
    assert theory_of(problem, "smooth-convex").theory.radius == pytest.approx(np.linalg.norm(away))


@pytest.mark.parametrize(
    "problem",
    [{"data": "iris"}, {"data": "breast-cancer"}, {"kind": "least-squares", "data": "diabetes"}],
)
def test_a_linear_problems_constants_bound_the_real_ones(problem):
    experiment = theory_of(problem | {"l2": 0.01}, "nonconvex")
    task, rng = Task(experiment), np.random.default_rng(0)
    x = task.problem.initial_point()
    curvature = np.linalg.eigvalsh(
        approx_fprime(x, lambda at: task.problem.gradient(at, rng), 1e-6)
    )[-1]
    assert curvature * 0.999 <= experiment.theory.smoothness <= curvature * 1.6
    variance = np.var([task.for_worker(0).gradient(x, rng) for _ in range(500)], axis=0).sum()
    assert variance <= experiment.theory.variance <= 10 * variance


@pytest.mark.parametrize("setting", ["nonconvex", "convex", "smooth-convex"])
def test_epsilon_alone_is_enough_and_estimates_are_named(setting):
    experiment = theory_of({"data": "iris", "l2": 0.1}, setting)
    assert ("radius" in experiment.theory.estimated) == (setting != "nonconvex")
    assert ("(an estimate)" in describe_theory(experiment)) == (setting != "nonconvex")


def test_what_the_file_gives_is_kept():
    given = {"batch_size": 2, "update": "adam"}
    experiment = theory_of({"kind": "quadratic", "noise": 1}, "convex", method=given)
    theory, method = experiment.theory, experiment.method
    assert (experiment.rounds, method.batch_size, method.update) == (5, 2, "adam")
    assert "guarantee does not hold" in describe_theory(experiment)
    assert "guarantee" not in describe_theory(rennala.load({"theory": {"epsilon": 1}}))
    assert method.step_size == pytest.approx(0.1 / (theory.lipschitz**2 + 100 / 2))


def test_the_sharded_lower_bound():
    # T = ⌊8000/(0.4·1824)⌋ = 10 and J = 4. The mean must be 10, which 16·5·t reaches at 1/8.
    theory = {"epsilon": 0.1, "smoothness": 8, "gap": 1000, "variance": 32 * 529 * 0.1 * 2 * 10}
    document = {"rounds": 1, "method": {"name": "malenia"}, "workers": [{"count": 2, "power": 5}]}
    document["theory"] = theory | {"variance": round(theory["variance"])}
    assert rennala.predict(rennala.load(document)).lower_bound == pytest.approx(4 / 8 / 2)


def test_a_users_problem_must_give_its_constants():
    with pytest.raises(rennala.InputError, match=r"theory\.variance: .* give it in \[theory\]"):
        theory_of(own_problem("Centres"), "nonconvex")


@pytest.mark.parametrize("method", [{}, {"update": "adam"}, {"average": False}], ids=str)
def test_another_update_than_the_theorems_is_said_to_void_its_guarantee(method):
    document = {"problem": {"kind": "quadratic", "dimension": 2}, "theory": {"setting": "convex"}}
    said = describe_theory(rennala.load(document | {"method": method}))
    assert ("overrides" in said) == bool(method)
