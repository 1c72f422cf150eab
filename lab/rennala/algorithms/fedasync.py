"""FedAsync: the model is mixed with each worker's as that arrives.

Xie, Koyejo and Gupta, "Asynchronous Federated Optimization", 2019. This follows easyFL's `fedasync`
with its polynomial weight. Like that, it has no proximal term in the local steps.

Each worker takes H steps of size γ from the point that it was given, and ends at x_i. Then
x ← (1 − a)·x + a·x_i, with a = mixing·(1 + staleness)^−decay. The update rule is not used.
"""

from typing import Any

from rennala import Algorithm


class FedAsync(Algorithm):
    def __init__(self, local_steps: int = 5, mixing: float = 0.6, decay: float = 0.5) -> None:
        self.local_steps = local_steps
        self.mixing = mixing
        self.decay = decay

    def start(self, run: Algorithm.Run) -> None:
        run.send(range(run.n), run.x, self.local_steps, run.step_size)

    @staticmethod
    def work(grad: Algorithm.Grad, x: Any, steps: int, step_size: float) -> Any:
        for step in range(steps):
            x = x - step_size * grad(x, sample=step)
        return x

    def result(self, run: Algorithm.Run, result: Algorithm.Result) -> None:
        a = self.mixing * (1 + run.k - result.k) ** -self.decay
        run.move_to((1 - a) * run.x + a * result.value)
        run.send(result.worker, run.x, self.local_steps, run.step_size)
