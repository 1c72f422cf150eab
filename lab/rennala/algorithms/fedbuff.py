"""FedBuff: asynchronous local steps, whose deltas are buffered.

Nguyen et al., "Federated Learning with Buffered Asynchronous Aggregation", AISTATS 2022. This was
read against easyFL's `fedbuff`, whose stored version has no weight for staleness.

Each worker takes H steps of size γ from the point that it was given. When S of their deltas have
come, each over √(1 + its staleness), the model moves by their mean times `server_rate`. Nobody is
cancelled. The deltas reach the update rule divided by γ, so with `adam` the server adapts.
"""

from typing import Any

from rennala import Algorithm


class FedBuff(Algorithm):
    def __init__(self, local_steps: int = 5, server_rate: float = 1.0) -> None:
        self.local_steps = local_steps
        self.server_rate = server_rate
        self.total: Any = 0.0
        self.count = 0

    def start(self, run: Algorithm.Run) -> None:
        run.send(range(run.n), run.x, self.local_steps, run.step_size)

    @staticmethod
    def work(grad: Algorithm.Grad, x: Any, steps: int, step_size: float) -> Any:
        total: Any = 0.0
        for step in range(steps):
            total = total + grad(x - step_size * total, sample=step)
        return total

    def result(self, run: Algorithm.Run, result: Algorithm.Result) -> None:
        self.total = self.total + result.value / (1 + run.k - result.k) ** 0.5
        self.count += 1
        if self.count == run.batch_size:
            run.step(self.total / self.count, scale=self.server_rate)
            self.total = 0.0
            self.count = 0
        run.send(result.worker, run.x, self.local_steps, run.step_size)
