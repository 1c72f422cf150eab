"""SCAFFOLD: local steps with a correction that removes their drift on shards.

Karimireddy et al., "SCAFFOLD: Stochastic Controlled Averaging for Federated Learning", ICML 2020.
This follows easyFL's `scaffold`, with every worker in every round. The server keeps each c_i, so
that a worker's death loses nothing.

Worker i takes H steps of size γ on g − c_i + c, where c is the mean of the c_i. Its next c_i is the
mean of those steps' g. The model moves by the mean of the deltas, times `server_rate`.
"""

from typing import Any

import numpy as np

from rennala import Algorithm


class Scaffold(Algorithm):
    sharded = True

    def __init__(self, local_steps: int = 5, server_rate: float = 1.0) -> None:
        self.local_steps = local_steps
        self.server_rate = server_rate

    def start(self, run: Algorithm.Run) -> None:
        self.controls = np.zeros((run.n, len(run.x)), run.x.dtype)
        self.begin_round(run)

    def begin_round(self, run: Algorithm.Run) -> None:
        self.left = run.n
        mean = self.controls.mean(axis=0)
        for worker, own in enumerate(self.controls):
            run.send(worker, run.x, mean - own, self.local_steps, run.step_size)

    @staticmethod
    def work(grad: Algorithm.Grad, x: Any, correction: Any, steps: int, step_size: float) -> Any:
        total: Any = 0.0
        for step in range(steps):
            g = grad(x, sample=step)
            x = x - step_size * (g + correction)
            total = total + g
        return total / steps

    def result(self, run: Algorithm.Run, result: Algorithm.Result) -> None:
        self.controls[result.worker] = result.value
        self.left -= 1
        if not self.left:  # the corrections add up to 0, so the mean delta is Hγ times the new c
            run.step(self.local_steps * self.controls.mean(axis=0), scale=self.server_rate)
            self.begin_round(run)
