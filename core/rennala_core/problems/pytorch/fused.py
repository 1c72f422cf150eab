"""Adam in one pass over the memory, by PyTorch's own kernel. NumPy needs a dozen."""

from functools import partial

import numpy as np
import torch
from torch.optim.adam import adam

from rennala_core.arrays import Array, Tensors
from rennala_core.problems.base import Fused
from rennala_core.spec.update import UpdateTable

_SMALLEST = 1 << 16  # parameters


def fused_for(table: UpdateTable, size: int) -> Fused | None:
    if table.update not in ("adam", "adamw") or size <= _SMALLEST:
        return None
    _adam(table, np.zeros(1), np.zeros(1), 0.0, {}, 0)  # a first call imports for seconds
    return partial(_adam, table)


def _adam(table: UpdateTable, x: Array, g: Array, step_size: float, state: Tensors, k: int) -> None:
    for name in {"mean", "squares"} - state.keys():
        state[name] = np.zeros_like(x)
    if table.update == "adamw" and table.weight_decay:
        x *= 1 - step_size * table.weight_decay
    values, grad, mean, squares = map(torch.from_numpy, (x, g, state["mean"], state["squares"]))
    adam(
        [values],
        [grad],
        [mean],
        [squares],
        [],
        [torch.tensor(float(k))],
        fused=True,
        amsgrad=False,
        beta1=table.betas[0],
        beta2=table.betas[1],
        lr=step_size,
        weight_decay=0,
        eps=1e-8,
        maximize=False,
    )
