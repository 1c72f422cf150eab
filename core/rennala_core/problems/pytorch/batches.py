"""Drawing data: which rows a process has, and batches of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import TensorDataset, default_collate

from rennala_core.arrays import Array
from rennala_core.errors import InputError, user_code
from rennala_core.problems.pytorch.layout import to_numpy
from rennala_core.problems.recipe import Recipe
from rennala_core.problems.shards import hold_out, shard


class Rows:
    def __init__(
        self, name: str, dataset: Any, recipe: Recipe, worker: int | None, device: torch.device
    ) -> None:
        self._name, self._dataset, self._device = name, dataset, device
        self._samples, self._seed = recipe.samples, recipe.seed
        self._choose_rows(recipe, worker)

    def pick(self, rng: np.random.Generator) -> Array:
        (rows,) = self.groups
        return (
            rows[rng.choice(len(rows), self._samples, replace=False)]
            if self._samples < len(rows)
            else rows
        )

    def _choose_rows(self, recipe: Recipe, worker: int | None) -> None:
        """`groups` are the rows of this worker or, on the server, of each shard."""
        self.groups: list[Array] = []
        if not (size := len(self._dataset)):
            return
        training, scored = hold_out(size, recipe.holdout, self._seed)
        self.held_out = scored if recipe.holdout else scored[:0]
        self.groups = [training]
        if recipe.split is not None:
            parts = shard(
                len(training),
                lambda: self._labels(training),
                recipe.split,
                recipe.workers,
                self._seed,
            )
            self.groups = [
                training[part] for part in (parts if worker is None else [parts[worker]])
            ]

    def _labels(self, rows: Array) -> Array:
        with user_code(self._name):
            labels = [torch.as_tensor(self._dataset[row][1]) for row in rows.tolist()]
        if labels[0].numel() != 1:
            raise InputError(
                'problem.split: splitting by label needs one number as a target; use "iid"'
            )
        return to_numpy(torch.stack(labels)).reshape(-1)

    def batch(self, rows: Array) -> Any:
        if type(self._dataset) is TensorDataset:
            return _moved(self._dataset[torch.from_numpy(rows)], self._device)
        return _moved(default_collate([self._dataset[row] for row in rows.tolist()]), self._device)


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, Mapping):
        return {key: _moved(item, device) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_moved(item, device) for item in value]
    return value.to(device) if isinstance(value, Tensor) else value
