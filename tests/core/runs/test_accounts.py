"""Staleness, seconds and bytes, against closed forms."""

import numpy as np
import pytest

import rennala
from support.harness import Folder

QUADRATIC = {"kind": "quadratic", "dimension": 10}
MODEL_BYTES = 80


def simulate(folder, method, workers, rounds=10, **keys):
    document = dict(rounds=rounds, problem=QUADRATIC, method=method, workers=workers, **keys)
    rennala.simulate(rennala.load(document), folder, report=False)
    return Folder(folder)


def column(run, key):
    return [worker[key] for worker in run.summary["workers"]]


@pytest.mark.parametrize("link", [{}, {"link": {}}], ids=["ideal", "linked"])
@pytest.mark.parametrize(
    ("name", "busy", "used"),
    [
        # A round of 1 s uses 4 and 1 gradients. The slowest worker never finishes one.
        ("rennala", [10, 10, 10], [10, 10 / 1.5, 0]),
        # Each gives two, and then waits for the slowest.
        ("minibatch", [20 / 4, 20 / 1.5, 200], [20 / 4, 20 / 1.5, 200]),
    ],
)
def test_busy_and_used_seconds(tmp_path, link, name, busy, used):
    workers = [{"power": power} | link for power in (4, 1.5, 0.1)]
    run = simulate(tmp_path, {"name": name, "batch_size": 5}, workers)
    assert column(run, "busy_seconds") == pytest.approx(busy)
    assert column(run, "used_seconds") == pytest.approx(used)
    assert run.record[-1]["spent"][0] == pytest.approx(sum(busy))
    assert {row["staleness"] for row in run.rounds} == {0}


def test_a_worker_is_not_busy_while_it_waits_for_its_link_or_is_dead(tmp_path):
    workers = [{"power": 2, "link": {"delay": 0.25}}]
    faults = [{"at": 2.1, "kind": "kill", "duration": 5}]
    run = simulate(tmp_path, {"name": "async"}, workers, faults=faults)
    assert column(run, "busy_seconds") == column(run, "used_seconds") == pytest.approx([5])


def test_each_round_records_the_bytes_so_far(tmp_path):
    run = simulate(tmp_path, {"name": "minibatch", "batch_size": 2}, [{"count": 2, "power": 1}])
    assert [entry["spent"][1] for entry in run.record] == list(4 * MODEL_BYTES * np.arange(1, 11))


def test_staleness_counts_the_steps_since_a_gradient_began(tmp_path):
    run = simulate(tmp_path, {"name": "async"}, [{"power": 3}, {"power": 1}], rounds=8)
    assert [row["staleness"] for row in run.rounds] == [0, 0, 0, 3, 1, 0, 0, 3]


@pytest.mark.parametrize("kind", ["logistic", "least-squares"])
def test_a_linear_problem_reports_its_squared_gradient(tmp_path, kind):
    rng = np.random.default_rng(0)
    features, labels = rng.normal(size=(30, 3)), rng.integers(2, size=30)
    features = (features - features.mean(0)) / features.std(0)
    np.savetxt(tmp_path / "rows.csv", np.c_[features, labels], delimiter=",")
    problem = {"kind": kind, "data": str(tmp_path / "rows.csv")}
    run = rennala.simulate(
        rennala.load({"rounds": 3, "problem": problem}), tmp_path / "run", report=False
    )
    design = np.c_[features, np.ones(30)]
    scores = design @ run.x
    gradient = (
        design.T @ ((1 / (1 + np.exp(-scores)) if kind == "logistic" else scores) - labels) / 30
    )
    assert run.summary["metrics"]["squared_gradient"] == pytest.approx(gradient @ gradient)
