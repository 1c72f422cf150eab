"""`kind = "torch"`: a module, a data set and a loss function, from the user's factory."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import IterableDataset, TensorDataset

from rennala_core.arrays import Array, Tensors
from rennala_core.errors import InputError
from rennala_core.problems.base import Problem
from rennala_core.problems.pytorch import saving
from rennala_core.problems.pytorch.batches import Rows
from rennala_core.problems.pytorch.layout import Layout
from rennala_core.problems.pytorch.passes import Passes
from rennala_core.problems.pytorch.scoring import Scorer
from rennala_core.problems.pytorch.seeding import seeded
from rennala_core.problems.recipe import Recipe


class TorchProblem(Problem):
    def __init__(
        self,
        name: str,
        make: Callable[[], Any],
        recipe: Recipe,
        worker: int | None,
        share: Tensors,
        device: str | None,
    ) -> None:
        chosen = _pick_device(worker, device)
        with seeded(recipe.seed):
            self._module, dataset, loss = _unpack(name, make(), worker)
        self._module.to(chosen)
        if isinstance(loss, nn.Module):
            loss.to(chosen)
        self._layout = Layout(self._module)
        self.statistics, self.counters = self._layout.statistics, self._layout.counters
        rows = Rows(name, dataset, recipe, worker, chosen)
        if worker is None:
            self._first_point = self._layout.point()  # the module later holds whatever is evaluated
            self._scorer = Scorer(name, self._module, loss, rows, recipe.seed)
        else:
            self._layout.adopt(share)
            self._passes = Passes(name, self._module, loss, rows, self._layout)

    def initial_point(self) -> Array:
        return self._first_point.copy()

    def common_share(self) -> Tensors:
        return self._layout.fixed_tensors()

    def interrupt_when(self, cancelled: Callable[[], bool]) -> None:
        self._passes.cancelled = cancelled

    def gradient(self, x: Array, rng: np.random.Generator) -> Array:
        return self._passes.gradient(x, rng)

    def evaluate(self, x: Array) -> dict[str, float]:
        self._layout.load(x)
        return self._scorer.evaluate()

    def export(self, x: Array) -> Tensors:
        self._layout.load(x)
        return saving.tensors_of(self._module)

    def save(self, x: Array, path: Path, metadata: dict[str, str]) -> None:
        self._layout.load(x)
        saving.save(self._module, path, metadata)

    def load(self, path: Path) -> Tensors:
        return saving.load(path)


def _unpack(name: str, made: Any, worker: int | None) -> tuple[nn.Module, Any, Any]:
    if not (isinstance(made, tuple | list) and len(made) == 3 and isinstance(made[0], nn.Module)):
        raise InputError(f"{name} must return (module, dataset, loss_fn), not {made!r:.80}")
    module, dataset, loss = made
    if isinstance(dataset, tuple) and dataset and all(isinstance(t, Tensor) for t in dataset):
        dataset = TensorDataset(*dataset)
    dataset = () if dataset is None else dataset
    indexed = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
    if not indexed or isinstance(dataset, IterableDataset) or not (len(dataset) or worker is None):
        raise InputError(
            f"{name} returned a {type(dataset).__name__} as its dataset; it must have a length "
            "above 0, and give (inputs, targets) by index, as a TensorDataset does"
        )
    return module, dataset, loss


def _pick_device(worker: int | None, asked: str | None) -> torch.device:
    if asked:
        try:
            return torch.empty(0, device=asked).device
        except (RuntimeError, AssertionError, ImportError) as error:
            raise InputError(f"--device {asked}: cannot be used here: {error}") from None
    if worker is not None and torch.cuda.is_available():
        return torch.device("cuda", worker % torch.cuda.device_count())
    return torch.device("cpu")
