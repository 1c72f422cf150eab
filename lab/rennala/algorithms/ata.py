"""ATA: Rennala with a quota for each worker, so that no gradient is computed and thrown away.

Maranjyan, Saad, Richtárik and Orabona, "ATA: Adaptive Task Allocation for Efficient Resource
Management in Distributed Machine Learning", ICML 2025. This follows the "empirical" variant in the
authors' code. That has a `confidence` of 8e, with which a worker is explored for thousands of
gradients, so the default here is 2.

The quotas add up to S, and minimise the largest quota × s_i. Here s_i is a lower confidence bound
on worker i's time: its mean over K_i gradients, times 1 − confidence·(√(L/K_i) + L/K_i), with
L = ln 2k². While some bounds are not positive, the batch is spread evenly over those workers.
"""

import heapq
from collections import Counter
from typing import Any

import numpy as np

from rennala import Algorithm


class ATA(Algorithm):
    def __init__(self, confidence: float = 2.0) -> None:
        self.confidence = confidence

    def start(self, run: Algorithm.Run) -> None:
        self.seconds = np.zeros(run.n)
        self.counts = np.zeros(run.n)
        self.begin_round(run)

    def begin_round(self, run: Algorithm.Run) -> None:
        self.total: Any = 0.0
        self.left = run.batch_size
        for worker, quota in self.quotas(run).items():
            run.send(worker, run.x, count=quota)

    def quotas(self, run: Algorithm.Run) -> Counter[int]:
        counts = self.counts.clip(1)
        ratio = np.log(2 * max(run.k, 1) ** 2) / counts
        bounds = self.seconds / counts * (1 - self.confidence * (np.sqrt(ratio) + ratio))
        if len(unsure := np.flatnonzero(bounds <= 0)):
            least_known = unsure[np.argsort(self.counts[unsure], kind="stable")]
            return Counter(np.resize(least_known, run.batch_size).tolist())
        quickest = np.argsort(bounds, kind="stable")[: run.batch_size].tolist()
        ends = [(bounds[worker], worker) for worker in quickest]  # of each one's next gradient
        quotas: Counter[int] = Counter()
        for _ in range(run.batch_size):
            _, worker = ends[0]
            quotas[worker] += 1
            heapq.heapreplace(ends, ((quotas[worker] + 1) * bounds[worker], worker))
        return quotas

    def result(self, run: Algorithm.Run, result: Algorithm.Result) -> None:
        self.seconds[result.worker] += result.seconds
        self.counts[result.worker] += 1
        self.total = self.total + result.value
        self.left -= 1
        if not self.left:
            run.step(self.total / run.batch_size)
            self.begin_round(run)
