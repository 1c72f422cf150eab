"""Digits, sharded by label across uneven workers: Malenia against Rennala. Writes a figure.

Both get the same grid of step sizes and the same time. The optimum is scikit-learn's.
"""

import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import rennala

L2 = 0.01
STEP_SIZES = [2.0**power for power in range(2, -6, -1)]


def optimum():
    """The shards differ in size by a row at most, so the pooled objective stands for theirs."""
    features, labels = load_digits(return_X_y=True)
    solver = LogisticRegression(C=1 / (L2 * len(labels)), max_iter=1000, tol=1e-8)
    chances = solver.fit(features / 16, labels).predict_proba(features / 16)
    return log_loss(labels, chances) + L2 / 2 * (solver.coef_**2).sum()


def curve(name, step_size):
    experiment = {
        "rounds": 1_000_000,
        "max_time": 30,
        "problem": {"data": "digits", "split": "label", "l2": L2},
        "method": {"name": name, "batch_size": 50, "step_size": step_size},
        "workers": [{"count": 10, "power": 200, "decay": 1}],
    }
    with tempfile.TemporaryDirectory() as folder:
        rounds = rennala.simulate(rennala.load(experiment), folder, report=False).rounds
    return [(row["time"], row["loss"]) for row in rounds if row["loss"] is not None]


def main(figure_path):
    best = optimum()
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.add_subplot(yscale="log", xlabel="simulated seconds", ylabel="f − f*")
    print(f"optimum    {best:.4f}")
    for name in "rennala", "malenia":
        curves = {step_size: curve(name, step_size) for step_size in STEP_SIZES}
        step_size = min(curves, key=lambda size: curves[size][-1][1])
        times, losses = zip(*curves[step_size], strict=True)
        axes.plot(times, [loss - best for loss in losses], label=f"{name}, step size {step_size}")
        print(f"{name:10} {losses[-1]:.4f} with step_size={step_size}")
    axes.legend(frameon=False)
    figure.savefig(figure_path, dpi=130)


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "label-shards.png"))
