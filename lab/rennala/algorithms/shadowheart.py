"""Shadowheart SGD, which fits both a worker's batch and its compression to its speed and its link.

Tyurin, Pozzi, Ilin and Richtárik, "Shadowheart SGD: Distributed Asynchronous SGD with Optimal Time
Complexity Under Arbitrary Computation and Communication Heterogeneity", NeurIPS 2024. This follows
the authors' code with σ²/ε = S, and with its option that caps the messages at d/K. A worker's
messages travel together.

Worker i takes h_i seconds for a gradient, and τ_i for a RandK message of K coordinates. It sums
b_i = ⌊t/h_i⌋ gradients, and sends m_i = ⌊t/τ_i⌋ messages of that sum. With ω = d/K − 1, t is the
least time at which Σ t / (2τ_iω + 4τ_i h_i Sω/t + 2h_i S) ≥ 1, over the workers with b_i, m_i ≥ 1.
Each message weighs 1 / (b_iω + Sω + m_i S).
"""

import math
from typing import Any

import numpy as np

from rennala import Algorithm


class Shadowheart(Algorithm):
    """`coordinates` is K, by default a tenth of the model. `compute` and `send` are h_i and τ_i.

    Each of those two is one number, or a list with one for each worker. By default they are
    measured, starting with a first round in which every worker sends one message of one gradient.
    A fault can make a message look very slow, so τ_i is the least so far and b_i grows gradually.
    """

    def __init__(
        self, coordinates: int | None = None, compute: Any = None, send: Any = None
    ) -> None:
        self.coordinates = coordinates
        self.compute = compute
        self.send = send

    def start(self, run: Algorithm.Run) -> None:
        self.size = min(self.coordinates or math.ceil(len(run.x) / 10), len(run.x))
        self.h = np.full(run.n, self.compute or 0, float)
        self.tau = np.full(run.n, self.send or math.inf, float)
        self.begin_round(run)

    def begin_round(self, run: Algorithm.Run) -> None:
        d, batch_size = len(run.x), run.batch_size
        omega = d / self.size - 1
        batches = messages = np.ones(run.n)
        if run.k or (self.compute and self.send):
            seconds = self.equilibrium(omega, batch_size) * (1 + 1e-9)
            batches = np.floor(seconds / self.h)
            if not self.send:
                batches = batches.clip(max=batch_size * 2.0 ** min(run.k, 30))
            messages = np.minimum(np.floor(seconds / self.tau), math.ceil(d / self.size))
        weights = 1 / (batches * omega + batch_size * omega + messages * batch_size).clip(1)
        weights /= weights @ (batches * messages)
        self.began = run.now
        self.total = np.zeros(d)
        self.jobs = {}
        for i in np.flatnonzero(batches * messages).tolist():
            job = int(batches[i]), int(messages[i]), int(run.rng.integers(2**32))
            self.jobs[i] = (weights[i], *job)
            run.send(i, run.x, self.size, *job)

    def equilibrium(self, omega: float, batch_size: int) -> float:
        h, tau = self.h, self.tau

        def is_enough(t: float) -> bool:
            each = t / (2 * tau * omega + 4 * tau * h * batch_size * omega / t + 2 * h * batch_size)
            return bool(each[np.maximum(h, tau) <= t].sum() >= 1)

        low, high = 0.0, float(np.maximum(h, tau).min())
        while not is_enough(high):
            low, high = high, 2 * high
        while high - low > 1e-12 * high:
            middle = (low + high) / 2
            low, high = (low, middle) if is_enough(middle) else (middle, high)
        return high

    @staticmethod
    def work(grad: Algorithm.Grad, x: Any, size: int, batch: int, messages: int, seed: int) -> Any:
        total: Any = sum(grad(x, sample) for sample in range(batch))
        return total[_chosen(len(x), size, messages, seed)]

    def result(self, run: Algorithm.Run, result: Algorithm.Result) -> None:
        weight, batch, messages, seed = self.jobs.pop(result.worker)
        d = len(run.x)
        chosen = _chosen(d, self.size, messages, seed)
        np.add.at(self.total, chosen, weight * d / self.size * result.value)
        if not self.compute:
            self.h[result.worker] = result.seconds / batch
        if not self.send:
            each = max(run.now - self.began - result.seconds, 1e-9) / messages
            self.tau[result.worker] = min(self.tau[result.worker], each)
        if not self.jobs:
            run.step(self.total)
            self.begin_round(run)


def _chosen(d: int, size: int, messages: int, seed: int) -> Any:
    """Returns the messages' coordinates. Both ends draw them from the seed, so none is sent."""
    rng = np.random.default_rng(seed)
    return np.concatenate([rng.choice(d, size, replace=False) for _ in range(messages)])
