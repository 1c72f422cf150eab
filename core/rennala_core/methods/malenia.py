"""Malenia SGD (Tyurin and Richtárik, 2023), for workers that hold a shard each."""

import math
from fractions import Fraction

from rennala_core.methods.base import Method
from rennala_core.methods.counts import Counts


class Malenia(Method):
    """End the round when every B_i ≥ 1 and Σ 1/B_i ≤ n²/S. Step on the mean of the means."""

    sharded = True

    def ready(self, counts: Counts) -> bool:
        progress = self.progress(counts)
        if not math.isclose(progress, 1):
            return progress > 1
        # Nine ninths make one, which floating point does not know.
        inverses = sum(Fraction(workers, count) for count, workers in counts.histogram.items())
        return inverses * self.batch_size <= self.workers**2

    def weights(self, counts: Counts) -> dict[int, float]:
        return {worker: 1 / (self.workers * count) for worker, count in counts.items()}

    def progress(self, counts: Counts) -> float:
        if len(counts) < self.workers:
            return 0.0
        inverses = sum(workers / count for count, workers in counts.histogram.items())
        return self.workers**2 / (self.batch_size * inverses)
