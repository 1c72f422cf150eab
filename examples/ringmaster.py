"""The second figure of the Ringmaster paper (Maranjyan, Tyurin and Richtárik, 2025).

There are 6,174 workers, and worker i takes i + |N(0, i)| seconds for each gradient.
"""

import math
import statistics
import sys
import tempfile

from matplotlib.figure import Figure

import rennala

WORKERS = 6_174
DIMENSION = 1_729
MINIMUM = -DIMENSION / (8 * (DIMENSION + 1))
GAPS = 0.1, 0.05, 0.03
SEEDS = range(3)
METHODS = {
    "Ringmaster": {"name": "ringmaster", "step_size": 0.2, "max_delay": 6},
    "Rennala": {"name": "rennala", "step_size": 1, "batch_size": 6},
    "Rennala, if nobody is cancelled": {
        "name": f"{__file__}:NobodyIsCancelled",
        "step_size": 1,
        "batch_size": 6,
    },
}


class NobodyIsCancelled(rennala.Algorithm):
    """Rennala as that paper runs it: a worker finishes its gradient, and an old one is dropped."""

    def __init__(self):
        self.total, self.count = 0.0, 0

    def result(self, run, result):
        run.send(result.worker, run.x)
        if result.k == run.k:
            self.total, self.count = self.total + result.value, self.count + 1
        if self.count == run.batch_size:
            run.step(self.total / self.count)
            self.total, self.count = 0.0, 0


def curve(method, seed):
    """The times, and the gaps f − f* at those times."""
    workers = [
        {"power": 1, "cost": {"distribution": "halfnorm", "args": {"loc": i, "scale": i**0.5}}}
        for i in range(1, WORKERS + 1)
    ]
    experiment = {
        "seed": seed,
        "rounds": 10**6,
        "evaluate_every": 1,
        "target_loss": MINIMUM + 0.9 * GAPS[-1],
        "problem": {"kind": "quadratic", "dimension": DIMENSION, "noise": 0.01},
        "method": method,
        "workers": workers,
    }
    with tempfile.TemporaryDirectory() as folder:
        rounds = rennala.simulate(rennala.load(experiment), folder, report=False).rounds
    return [row["time"] for row in rounds], [row["loss"] - MINIMUM for row in rounds]


def time_to(gap, times, gaps):
    return next((time for time, each in zip(times, gaps, strict=True) if each <= gap), math.inf)


def main(figure_path):
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.add_subplot(yscale="log", xlabel="simulated seconds", ylabel="f − f*")
    print(f"Seconds to a gap of {GAPS}, as the median of {len(SEEDS)} seeds")
    for label, method in METHODS.items():
        curves = [curve(method, seed) for seed in SEEDS]
        axes.plot(*curves[0], label=label)
        medians = (statistics.median(time_to(gap, *each) for each in curves) for gap in GAPS)
        print(f"{label:32}", *(f"{seconds:5.0f}" for seconds in medians))
    axes.legend(frameon=False)
    figure.savefig(figure_path, dpi=130)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "ringmaster.png")
