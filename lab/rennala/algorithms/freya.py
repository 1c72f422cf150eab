"""Freya PAGE: variance reduction for a finite sum of m rows, which waits for no worker.

Tyurin, Gruntkowska and Richtárik, "Freya PAGE: First Optimal Time Complexity for Large-Scale
Nonconvex Finite-Sum Optimization with Heterogeneous Asynchronous Computations", NeurIPS 2024. This
follows `rennala_page` in the authors' code. A difference costs two gradients here.

At first, and then with chance S / (S + m), g is the full gradient. Each worker that is free takes a
random row of those that are missing. Otherwise g ← g + the mean of the first S differences
∇f_j(x) − ∇f_j(x_before) to arrive, each on a random row j.
"""

import math
from typing import Any

import numpy as np

from rennala import Algorithm


class Freya(Algorithm):
    """`rows` consecutive rows count as one, so that a gradient is worth its message."""

    def __init__(self, rows: int = 1) -> None:
        self.rows = rows

    def start(self, run: Algorithm.Run) -> None:
        if run.rows is None:
            raise ValueError("freya needs a problem with rows, which every worker holds")
        self.m = math.ceil(run.rows / self.rows)
        self.begin_full(run)

    def begin_full(self, run: Algorithm.Run) -> None:
        self.g: Any = 0.0
        self.missing = list(range(self.m))
        self.position = list(range(self.m))  # of each row in `missing`, or -1
        for worker in range(run.n):
            self.deal(run, worker)

    def deal(self, run: Algorithm.Run, worker: int) -> None:
        row = self.missing[run.rng.integers(len(self.missing))]
        run.send(worker, run.x, None, row, self.rows, run.rows)

    @staticmethod
    def work(grad: Algorithm.Grad, x: Any, before: Any, row: Any, size: int, rows: int) -> Any:
        """Returns a row, and its part of the full gradient or else its difference, times m."""
        m = math.ceil(rows / size)
        j = int(grad.rng.integers(m)) if row is None else row
        named = np.arange(j * size, min(j * size + size, rows))
        value = grad(x, rows=named)
        if before is not None:
            value = value - grad(before, rows=named)
        return j, value * (m * len(named) / rows)

    def result(self, run: Algorithm.Run, result: Algorithm.Result) -> None:
        row, value = result.value
        if not self.missing:
            self.g = self.g + value / run.batch_size
            self.left -= 1
            if not self.left:
                self.end_round(run)
            return
        if (at := self.position[row]) >= 0:
            self.g = self.g + value / self.m
            self.missing[at] = self.missing[-1]
            self.position[self.missing.pop()] = at
            self.position[row] = -1
        if self.missing:
            self.deal(run, result.worker)
        else:
            self.end_round(run)

    def end_round(self, run: Algorithm.Run) -> None:
        before = run.x
        run.step(self.g)
        if run.rng.random() < run.batch_size / (run.batch_size + self.m):
            self.begin_full(run)
        else:
            self.left: int = run.batch_size
            run.send(range(run.n), run.x, before, None, self.rows, run.rows, count=self.left)
