"""Time to a target on the literature's quadratic, as the cluster grows. Writes a figure.

Every method gets the same grid of step sizes. Rennala also has a batch size to choose; Minibatch
takes one gradient from each worker, and asynchronous SGD adapts its step to the delay.
"""

import math
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

from matplotlib.figure import Figure

import rennala

DIMENSION = 1_000
MINIMUM = -DIMENSION / (8 * (DIMENSION + 1))
EXCESS = 0.01  # the target is f − f* ≤ this
SIZES = (100, 1_000, 10_000)
STEP_SIZES = [2.0**power for power in range(1, -13, -1)]
METHODS = ("minibatch", "async", "rennala")
SEEDS = (1, 2, 3)  # the tuning uses seed 0


def race(name, workers, step_size, batch_size, seed=0, limit=1e6):
    """The time to the target, or infinity if that is more than `limit`."""
    experiment = {
        "seed": seed,
        "rounds": 10_000_000,
        "max_time": limit,
        "target_loss": MINIMUM + EXCESS,
        "problem": {"kind": "quadratic", "dimension": DIMENSION, "keep": 0.01},
        "method": {"name": name, "step_size": step_size, "batch_size": batch_size},
        "workers": [{"count": workers, "power": 1, "decay": 0.5}],
    }
    with tempfile.TemporaryDirectory() as folder:
        summary = rennala.simulate(rennala.load(experiment), folder, report=False).summary
    loss = summary["metrics"]["loss"]
    return summary["time"] if loss is not None and loss <= MINIMUM + EXCESS else math.inf


def tune(name, workers):
    """The best setting. Each is cut off at a time limit, which grows until one of them arrives."""
    batch_sizes = {"minibatch": [workers], "async": [1], "rennala": [10, 20, 40, 80, 160, 320]}
    settings = list(product(STEP_SIZES, batch_sizes[name]))
    best, limit = None, 100 * math.sqrt(workers) if name == "minibatch" else 500
    while best is None:
        for setting in settings:
            if (time := race(name, workers, *setting, limit=limit)) < math.inf:
                best, limit = setting, time
        limit *= 2
    return best, sorted(race(name, workers, *best, seed=seed) for seed in SEEDS)


def main(figure_path):
    jobs = list(product(METHODS, SIZES))
    with ProcessPoolExecutor() as pool:
        results = dict(zip(jobs, pool.map(tune, *zip(*jobs, strict=True)), strict=True))
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="workers")
    axes.set_ylabel(f"simulated seconds to f − f* ≤ {EXCESS}")
    for name in METHODS:
        low, median, high = zip(*(results[name, workers][1] for workers in SIZES), strict=True)
        axes.plot(SIZES, median, "o-", label=name)
        axes.fill_between(SIZES, low, high, alpha=0.2)
    axes.legend(frameon=False)
    figure.savefig(figure_path, dpi=130)
    for (name, workers), ((step_size, batch_size), times) in results.items():
        print(
            f"{name:10} n={workers:<6} step_size={step_size:<10.4g} batch_size={batch_size:<6}"
            f"{times[1]:8.0f} s ({times[0]:.0f}–{times[2]:.0f})"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "quadratic-race.png"))
