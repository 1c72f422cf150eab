"""Update rules, which turn a round's gradient g into a step, whatever the method.

All but `Accelerated` follow torch.optim. `k` counts the steps already taken.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from rennala_core.arrays import Array, Tensors


class Update(ABC):
    """A rule keeps what it must remember in `state`, which is saved with every checkpoint.

    `x` and the arrays in `state` are read-only: replace them. `g` is the rule's to overwrite.
    """

    @abstractmethod
    def step(self, x: Array, g: Array, step_size: float, state: Tensors, k: int) -> Array:
        """The next x."""

    def point(self, x: Array, state: Tensors, k: int) -> Array:
        """Where the next gradient is taken."""
        return x


class Sgd(Update):
    """x ← x − γg"""

    def step(self, x: Array, g: Array, step_size: float, state: Tensors, k: int) -> Array:
        g *= -step_size
        g += x
        return g


@dataclass
class Momentum(Update):
    """b ← μb + g, then x ← x − γb, or with Nesterov's look-ahead x ← x − γ(g + μb)"""

    momentum: float
    nesterov: bool

    def step(self, x: Array, g: Array, step_size: float, state: Tensors, k: int) -> Array:
        b = state["velocity"] = self.momentum * state.get("velocity", 0.0) + g
        return x - step_size * (g + self.momentum * b if self.nesterov else b)


class Adagrad(Update):
    """s ← s + g², then x ← x − γg / (√s + 10⁻¹⁰)"""

    def step(self, x: Array, g: Array, step_size: float, state: Tensors, k: int) -> Array:
        s = state["squares"] = state.get("squares", 0.0) + g * g
        step: Array = step_size * g / (np.sqrt(s) + 1e-10)
        return x - step


@dataclass
class Adam(Update):
    """x ← x − γm̂ / (√v̂ + 10⁻⁸), with m̂ and v̂ the debiased moving averages of g and g²"""

    beta1: float
    beta2: float

    def step(self, x: Array, g: Array, step_size: float, state: Tensors, k: int) -> Array:
        m = state["mean"] = self.beta1 * state.get("mean", 0.0) + (1 - self.beta1) * g
        v = state["squares"] = self.beta2 * state.get("squares", 0.0) + (1 - self.beta2) * g * g
        scale: Array = np.sqrt(v / (1 - self.beta2 ** (k + 1))) + 1e-8
        return x - step_size / (1 - self.beta1 ** (k + 1)) * m / scale


class Accelerated(Update):
    """With α = 2/(k+2) and g taken at (1−α)x + αu: u ← u − γ(k+1)g, then x ← (1−α)x + αu"""

    def step(self, x: Array, g: Array, step_size: float, state: Tensors, k: int) -> Array:
        state["u"] = state.get("u", x) - step_size * (k + 1) * g
        return self.point(x, state, k)

    def point(self, x: Array, state: Tensors, k: int) -> Array:
        alpha = 2 / (k + 2)
        return (1 - alpha) * x + alpha * state.get("u", x)
