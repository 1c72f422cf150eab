"""The methods for shards side by side, on digits that are split by label across uneven workers.

Every method has the same time, and is tuned alike: its step size moves to a better power of two
until there is none. Rennala and FedBuff are here to show what a method for shared data does. The
optimum is scikit-learn's.
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from statistics import fmean

from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

import rennala

L2 = 0.01
SECONDS = 20
FIRST_STEP_SIZES = {
    "malenia": 2,
    "minibatch": 2,
    "ringleader": 0.25,
    "rescaled": 8,
    "scaffold": 0.5,
    "rennala": 1,
    "fedbuff": 0.125,
}


def optimum():
    """The shards differ in size by a row at most, so the pooled objective stands for theirs."""
    features, labels = load_digits(return_X_y=True)
    solver = LogisticRegression(C=1 / (L2 * len(labels)), max_iter=1000, tol=1e-8)
    chances = solver.fit(features / 16, labels).predict_proba(features / 16)
    return log_loss(labels, chances) + L2 / 2 * (solver.coef_**2).sum()


@cache
def curve(name, step_size):
    experiment = {
        "rounds": 1_000_000,
        "max_time": SECONDS,
        "problem": {"data": "digits", "split": "label", "l2": L2},
        "method": {"name": name, "batch_size": 10, "step_size": step_size},
        "workers": [{"count": 10, "power": 50, "decay": 1}],
    }
    with tempfile.TemporaryDirectory() as folder:
        rounds = rennala.simulate(rennala.load(experiment), folder, report=False).rounds
    return [(row["time"], row["loss"]) for row in rounds if row["loss"] is not None]


def late_loss(points):
    """The mean over the last tenth of the time, since one evaluation is noisy."""
    return fmean(loss for time, loss in points if time >= 0.9 * points[-1][0])


def tune(name):
    step_size, before = FIRST_STEP_SIZES[name], None
    while step_size != before:
        before, near = step_size, (step_size, step_size / 2, step_size * 2)
        step_size = min(near, key=lambda size: late_loss(curve(name, size)))
    return step_size, curve(name, step_size)


def main(figure_path):
    best = optimum()
    figure = Figure(figsize=(6.6, 3.6), layout="constrained")
    axes = figure.add_subplot(yscale="log", xlabel="simulated seconds", ylabel="f − f*")
    with ProcessPoolExecutor() as pool:
        tuned = dict(zip(FIRST_STEP_SIZES, pool.map(tune, FIRST_STEP_SIZES), strict=True))
    for name, (step_size, points) in tuned.items():
        times, losses = zip(*points, strict=True)
        axes.plot(times, [loss - best for loss in losses], label=name)
        print(f"{name:11} f − f* = {late_loss(points) - best:.4f} with step_size={step_size}")
    figure.legend(frameon=False, loc="outside right upper")
    figure.savefig(figure_path, dpi=130)


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "label-shards.png"))
