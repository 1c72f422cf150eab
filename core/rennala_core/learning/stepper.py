"""One step as a table describes it: clipping, weight decay, the schedule and the update rule."""

import math

import numpy as np

from rennala_core.arrays import Array, Tensors
from rennala_core.errors import user_code
from rennala_core.spec.update import UpdateTable


def clip(g: Array, most: float | None) -> None:
    """In place, as torch.nn.utils.clip_grad_norm_."""
    if most is None:
        return
    squares = float(np.vdot(g, g))
    if squares == math.inf:  # in float32
        squares = float(np.square(g, dtype=float).sum())
    if (factor := most / (math.sqrt(squares) + 1e-6)) < 1:
        g *= factor


class Stepper:
    def __init__(self, table: UpdateTable) -> None:
        self._table = table
        self._rule = table.build_update()

    def step(
        self, x: Array, point: Array, g: Array, step_size: float, state: Tensors, k: int
    ) -> Array:
        """The x after k steps and this one, for a g taken at `point`. Overwrites `g`."""
        table = self._table
        if table.weight_decay and table.update == "adamw":
            x = x * (1 - step_size * table.weight_decay)
        elif table.weight_decay:
            g += table.weight_decay * point
        with user_code(table.update):
            return self._rule.step(x, g, step_size, state, k)

    def point(self, x: Array, state: Tensors, k: int) -> Array:
        with user_code(self._table.update):
            return self._rule.point(x, state, k)
