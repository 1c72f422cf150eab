"""The three workloads. The gradient is x + 1, so that only the system is measured."""

import math
import signal
import statistics
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Workload(NamedTuple):
    powers: list[float]
    batch_size: int
    parameters: int
    rounds: int
    target: float


WORKLOADS = {
    "small": Workload([200 / math.sqrt(i) for i in range(1, 9)], 64, 1_000, 40, 1.05),
    "fast": Workload([2000, 2000, 1000, 500], 32, 1_000, 300, 1.40),
    "large": Workload([40, 40, 20, 10], 32, 4_000_000, 12, 1.40),
}


class PlusOne:
    def __init__(self, worker, workers, size):
        self.size = size

    def initial_point(self):
        return np.zeros(self.size, np.float32)

    def gradient(self, x, rng):
        return x + 1


def experiment_of(workload):
    problem = {"factory": f"{__file__}:PlusOne", "args": {"size": workload.parameters}}
    return {
        "rounds": workload.rounds,
        "problem": {"kind": "python", **problem},
        "method": {"batch_size": workload.batch_size},
        "workers": [{"power": power} for power in workload.powers],
    }


def power_with(power, outage):
    """`outage` is when it begins and ends, and its period."""
    if outage is None:
        return power
    down, up, period = outage
    return {"kind": "steps", "times": [0, down, up], "values": [power, 0, power], "period": period}


def run(document, overrides=None):
    """A real run, with logs and checkpoints on. Returns its summary and its rounds."""
    import rennala

    with tempfile.TemporaryDirectory() as folder:
        result = rennala.run(rennala.load(document, overrides), Path(folder, "run"), report=False)
        assert result.summary["status"] == "finished", result.summary
        early = [row for row in result.rounds if row["time"] < (row["predicted"] or 0)]
        assert not early, f"round {early[0]['round']} ended before its predicted time"
        return result.summary, result.rounds


def unwind_on_sigterm():
    """As Ctrl-C does."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def spread(values):
    return f"{statistics.median(values):.3f} ({min(values):.3f}–{max(values):.3f})"
