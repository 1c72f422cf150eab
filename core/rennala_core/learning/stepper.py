"""One step as a table describes it: clipping, weight decay, the schedule and the update rule."""

import math

import numpy as np

from rennala_core.arrays import Array, Tensors
from rennala_core.errors import InputError, user_code
from rennala_core.problems.base import Fused
from rennala_core.spec.update import UpdateTable

_BLOCK = 1 << 16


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
    """`fused` is a problem's own kernel for the table's update."""

    def __init__(self, table: UpdateTable, fused: Fused | None = None) -> None:
        self._table, self.fused = table, fused
        self._rule = table.build_update()

    def step(
        self, x: Array, point: Array, g: Array, step_size: float, state: Tensors, k: int, out: Array
    ) -> None:
        """`out` gets the x after k steps and this one, for a g taken at `point`. Overwrites `g`."""
        table = self._table
        if self.fused:
            if table.weight_decay and table.update != "adamw":
                g += table.weight_decay * point
            out[:] = x
            self.fused(out, g, step_size, state, k)
        elif len(x) <= _BLOCK or ":" in table.update:
            self._whole(x, point, g, step_size, state, k, out)
        else:
            # Our own rules act on each entry alone. In blocks, their temporaries stay in the cache.
            before = dict(state)
            for start in range(0, len(x), _BLOCK):
                at = slice(start, start + _BLOCK)
                part = {name: values[at] for name, values in before.items() if values.ndim}
                self._whole(x[at], point[at], g[at], step_size, part, k, out[at])
                for name, values in part.items():
                    if not start:
                        state[name] = np.empty(len(x), values.dtype)
                    state[name][at] = values

    def point(self, x: Array, state: Tensors, k: int) -> Array:
        with user_code(self._table.update):
            return self._rule.point(x, state, k)

    def _whole(
        self, x: Array, point: Array, g: Array, step_size: float, state: Tensors, k: int, out: Array
    ) -> None:
        table = self._table
        if table.weight_decay and table.update == "adamw":
            x = x * (1 - step_size * table.weight_decay)
        elif table.weight_decay:
            g += table.weight_decay * point
        if ":" not in table.update:
            out[:] = self._rule.step(x, g, step_size, state, k)
            return
        with user_code(table.update):
            moved = self._rule.step(x, g, step_size, state, k)
        out[:] = like_x(moved, x, table.update)


def like_x(returned: Array, x: Array, name: str) -> Array:
    array = np.asarray(returned, x.dtype)
    if array.shape != x.shape:
        raise InputError(f"{name} returned shape {array.shape}, unlike x")
    return array
