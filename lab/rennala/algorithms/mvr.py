"""Rennala's loop with momentum variance reduction.

The estimator is STORM's: Cutkosky and Orabona, "Momentum-Based Variance Reduction in Non-Convex
SGD", NeurIPS 2019. It has a constant a here. We have seen no published code for it in this loop.

The server steps on v ← mean(∇f(x; ξ) − (1 − a)·∇f(x_before; ξ)) + (1 − a)·v, over the first S
results to arrive. Each takes both gradients on one sample ξ. The first round takes plain gradients.
"""

from typing import Any

from rennala import Algorithm


class MVR(Algorithm):
    def __init__(self, a: float = 0.1) -> None:
        self.a = a

    def start(self, run: Algorithm.Run) -> None:
        self.v: Any = 0.0
        self.begin_round(run, before=None)

    def begin_round(self, run: Algorithm.Run, before: Any) -> None:
        self.total: Any = 0.0
        self.left = run.batch_size
        run.send(range(run.n), run.x, before, self.a, count=run.batch_size)

    @staticmethod
    def work(grad: Algorithm.Grad, x: Any, before: Any, a: float) -> Any:
        return grad(x) if before is None else grad(x) - (1 - a) * grad(before)

    def result(self, run: Algorithm.Run, result: Algorithm.Result) -> None:
        self.total = self.total + result.value
        self.left -= 1
        if not self.left:
            self.v = self.total / run.batch_size + (1 - self.a) * self.v
            before = run.x
            run.step(self.v)
            self.begin_round(run, before)
