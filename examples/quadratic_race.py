"""Time to a target on the literature's quadratic, as the cluster grows. Writes a figure.

Every method is tuned alike: over powers of two, moving to a better neighbour until there is none.
Rennala also has a batch size to tune. Minibatch takes one gradient from each worker, and
asynchronous SGD adapts its step to the delay.
"""

import math
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from matplotlib.figure import Figure

import rennala

DIMENSION = 1_000
MINIMUM = -DIMENSION / (8 * (DIMENSION + 1))
EXCESS = 0.025  # the target is f − f* ≤ this, which needs the oracle to reveal five coordinates
SIZES = (100, 1_000, 10_000)
METHODS = ("minibatch", "async", "rennala")
SEEDS = (1, 2, 3)  # the tuning uses seed 0


def race(name, workers, step_size, batch_size, seed=0, limit=20_000):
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
    """The best (step size, batch size), and its times on fresh seeds."""
    best = {
        "minibatch": (1.0, workers),
        "async": (2.0 ** -math.floor(math.log2(workers)), 1),
        "rennala": (1.0, 32),
    }[name]
    moves = [(2, 1), (0.5, 1)] + [(1, 2), (1, 0.5), (2, 2), (0.5, 0.5)] * (name == "rennala")
    times, centre = {best: race(name, workers, *best)}, None
    while centre != best:
        centre = best
        for setting in ((centre[0] * a, max(1, int(centre[1] * b))) for a, b in moves):
            if setting not in times:
                limit = min(times[best], 20_000)  # there is no need to see a loser to its end
                times[setting] = race(name, workers, *setting, limit=limit)
                best = min(times, key=times.get)
    limit = 4 * times[best]
    return best, sorted(race(name, workers, *best, seed, limit) for seed in SEEDS)


def main(figure_path):
    jobs = [(name, workers) for workers in reversed(SIZES) for name in METHODS]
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
    for (name, workers), ((step_size, batch_size), times) in sorted(results.items()):
        print(
            f"{name:10} n={workers:<6} step_size={step_size:<10.4g} batch_size={batch_size:<6}"
            f"{times[1]:8.0f} s ({times[0]:.0f}–{times[2]:.0f})"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "quadratic-race.png"))
