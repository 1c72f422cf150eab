"""Evaluating: the losses and the accuracy, on the server."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rennala_core.arrays import Array
from rennala_core.errors import user_code
from rennala_core.problems.pytorch.batches import Rows
from rennala_core.problems.pytorch.seeding import seeded
from rennala_core.seeds import Purpose, rng_for

_EVALUATED_ROWS = 10_000  # of the training rows; more are sampled, the same ones each time
_EVALUATION_BATCH = 256


class Scorer:
    def __init__(self, name: str, module: nn.Module, loss: Any, rows: Rows, seed: int) -> None:
        self._name, self._module, self._loss, self._rows, self._seed = (
            name,
            module,
            loss,
            rows,
            seed,
        )

    def evaluate(self) -> dict[str, float]:
        if not self._rows.groups:
            return {}
        self._module.eval()  # the server's module never trains
        rng, each = (
            rng_for(self._seed, Purpose.EVALUATION),
            max(1, _EVALUATED_ROWS // len(self._rows.groups)),
        )
        groups = [
            rows if len(rows) <= each else rng.choice(rows, each, False)
            for rows in self._rows.groups
        ]
        with torch.no_grad(), seeded(self._seed), user_code(self._name):
            metrics = dict(
                zip(("loss", "accuracy"), np.mean([self._score(g) for g in groups], 0), strict=True)
            )
            if len(self._rows.held_out):
                metrics["holdout_loss"], metrics["accuracy"] = self._score(self._rows.held_out)
        return {name: float(v) for name, v in metrics.items() if name != "accuracy" or v >= 0}

    def _score(self, rows: Array) -> tuple[float, float]:
        """The mean loss and the accuracy, which is NaN unless the outputs score classes."""
        loss = accuracy = 0.0
        for part in np.array_split(rows, -(-len(rows) // _EVALUATION_BATCH)):
            inputs, targets = self._rows.batch(part)
            outputs, share = self._module(inputs), len(part) / len(rows)
            loss += share * float(self._loss(outputs, targets))
            accuracy += share * _accuracy(outputs, targets)
        return loss, accuracy


def _accuracy(outputs: Any, targets: Any) -> float:
    tensors = isinstance(outputs, Tensor) and isinstance(targets, Tensor)
    if not tensors or targets.is_floating_point() or outputs.ndim < 2 or outputs.shape[1] < 2:
        return np.nan
    chosen = outputs.argmax(1)
    return float((chosen == targets).double().mean()) if chosen.shape == targets.shape else np.nan
