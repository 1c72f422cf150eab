"""MindFlayer against Rennala, as the tail of the computation times grows heavier.

Worker i of five takes √i seconds in the median, times a lognormal factor whose σ varies. Both
methods have the same batch size and step size. MindFlayer is told nothing about the times.
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from matplotlib.figure import Figure

import rennala

DIMENSION = 100
TARGET = -DIMENSION / (8 * (DIMENSION + 1)) + 0.02  # f* and a gap
METHODS = "rennala", "mindflayer"
SIGMAS = 0.5, 1, 2, 3, 4
SEEDS = range(5)


def seconds_to_target(name, sigma, seed):
    cost = {"distribution": "lognorm", "args": {"s": sigma}}
    experiment = {
        "seed": seed,
        "rounds": 10_000,
        "evaluate_every": 1,
        "target_loss": TARGET,
        "problem": {"kind": "quadratic", "dimension": DIMENSION, "noise": 0.05},
        "method": {"name": name, "batch_size": 32, "step_size": 1},
        "workers": [{"count": 5, "power": 1, "decay": 0.5, "cost": cost}],
    }
    with tempfile.TemporaryDirectory() as folder:
        summary = rennala.simulate(rennala.load(experiment), folder, report=False).summary
    assert summary["metrics"]["loss"] <= TARGET, summary["reason"]
    return summary["time"]


def main(figure_path):
    with ProcessPoolExecutor() as pool:
        times = list(
            pool.map(seconds_to_target, *zip(*product(METHODS, SIGMAS, SEEDS), strict=True))
        )
    quartiles = np.percentile(np.reshape(times, (len(METHODS), len(SIGMAS), -1)), [25, 50, 75], 2)
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.add_subplot(yscale="log", xlabel="σ of the lognormal times")
    axes.set_ylabel("simulated seconds to f − f* ≤ 0.02")
    for name, low, median, high in zip(METHODS, *quartiles, strict=True):
        axes.plot(SIGMAS, median, "o-", label=name)
        axes.fill_between(SIGMAS, low, high, alpha=0.2)
        print(f"{name:12}", *(f"{seconds:8,.0f}" for seconds in median))
    axes.legend(frameon=False)
    figure.savefig(figure_path, dpi=130)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "heavy-tails.png")
