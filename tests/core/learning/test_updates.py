"""The update rules against PyTorch, step for step."""

import numpy as np
import pytest
import torch
from torch.optim import SGD, Adagrad, Adam, AdamW, lr_scheduler

import rennala

RECORDER = """
import numpy as np
points = []

class Quartic:
    def __init__(self, worker, workers): pass
    def initial_point(self): return np.array([1.0, -2.0, 0.5])
    def gradient(self, x, rng):
        points.append(x)
        return x**3 - 1
    def evaluate(self, x):
        np.save(__file__ + ".npy", points)
        return {"loss": 0.0}
"""


def train(folder, **method):
    """The points that the worker was given, and the result."""
    (folder / "quartic.py").write_text(f"# {folder}\n{RECORDER}")
    document = {
        "rounds": 25,
        "problem": {"kind": "python", "factory": f"{folder}/quartic.py:Quartic"},
        "method": {"batch_size": 1, "step_size": 0.02, **method},
        "workers": [{"power": 1}],
    }
    result = rennala.simulate(rennala.load(document), folder / "run", report=False)
    return np.load(folder / "quartic.py.npy"), result.x


def torch_points(make, schedule=None, clip=None, **options):
    x = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64)
    optimizer = make([x], lr=0.02, **options)
    scheduler, points = schedule and schedule(optimizer), [x.numpy().copy()]
    for _ in range(25):
        x.grad = x**3 - 1
        if clip:
            torch.nn.utils.clip_grad_norm_([x], clip)
        optimizer.step()
        if scheduler:
            scheduler.step()
        points.append(x.numpy().copy())
    return points


@pytest.mark.parametrize("weight_decay", [0, 0.3])
@pytest.mark.parametrize(
    ("method", "make", "options"),
    [
        ({"update": "sgd"}, SGD, {}),
        ({"update": "momentum"}, SGD, {"momentum": 0.9}),
        ({"update": "nesterov", "momentum": 0.5}, SGD, {"momentum": 0.5, "nesterov": True}),
        ({"update": "adagrad"}, Adagrad, {}),
        ({"update": "adam"}, Adam, {}),
        ({"update": "adamw"}, AdamW, {}),
        ({"clip": 3.0}, SGD, {"clip": 3.0}),
        ({"schedule": "linear"}, SGD, {"schedule": lambda o: lr_scheduler.LinearLR(o, 1, 0, 25)}),
        ({"update": "adam", "betas": [0.5, 0.8]}, Adam, {"betas": (0.5, 0.8)}),
    ],
)
def test_a_rule_matches_pytorch(tmp_path, method, make, options, weight_decay):
    points, x = train(tmp_path, weight_decay=weight_decay, **method)
    expected = torch_points(make, weight_decay=weight_decay, **options)
    np.testing.assert_allclose([*points, x], expected, rtol=1e-12)


def test_warm_up_and_cosine_match_pytorchs_schedulers(tmp_path):
    def schedule(optimizer):
        warm = lr_scheduler.LinearLR(optimizer, 1 / 5, total_iters=4)
        return lr_scheduler.SequentialLR(
            optimizer, [warm, lr_scheduler.CosineAnnealingLR(optimizer, 20)], [5]
        )

    points, x = train(tmp_path, warmup=5, schedule="cosine")
    np.testing.assert_allclose([*points, x], torch_points(SGD, schedule), rtol=1e-12)


def test_accelerated_gives_the_workers_y_and_returns_x(tmp_path):
    points, result = train(tmp_path, update="accelerated")
    x = u = np.array([1.0, -2.0, 0.5])
    for k, point in enumerate(points):
        alpha = 2 / (k + 2)
        y = (1 - alpha) * x + alpha * u
        assert point == pytest.approx(y, rel=1e-12)
        u = u - 0.02 * (k + 1) * (y**3 - 1)
        x = (1 - alpha) * x + alpha * u
    assert len(points) == 25 and result == pytest.approx(x, rel=1e-12)


def test_the_average_is_of_the_points_before_the_last(tmp_path):
    points, result = train(tmp_path, average=True)
    assert result == pytest.approx(points.mean(axis=0), rel=1e-12)


@pytest.mark.parametrize("update", ["sgd", "nesterov", "adagrad", "adamw", "accelerated"])
def test_a_step_in_blocks_has_the_same_bits(tmp_path, monkeypatch, update):
    method = {"update": update, "weight_decay": 0.1, "batch_size": 1}
    experiment = rennala.load(
        {"rounds": 5, "problem": {"kind": "quadratic", "noise": 1}, "method": method}
    )
    whole = rennala.simulate(experiment, tmp_path / "whole", report=False).x
    monkeypatch.setattr("rennala_core.learning.stepper._BLOCK", 7)
    assert np.array_equal(rennala.simulate(experiment, tmp_path / "blocks", report=False).x, whole)
