"""`kind = "torch"`: a module, a data set and a loss function, from the user's factory."""

import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from safetensors.torch import load_file, save_file
from torch import Tensor, nn
from torch.utils.data import IterableDataset, TensorDataset, default_collate

from rennala_core.arrays import Array, Tensors
from rennala_core.errors import InputError, user_code
from rennala_core.problems.base import Interrupted, Problem
from rennala_core.problems.pytorch_layout import Layout, to_numpy
from rennala_core.problems.recipe import Recipe
from rennala_core.problems.shards import hold_out, shard
from rennala_core.seeds import Purpose, rng_for

_EVALUATED_ROWS = 10_000  # of the training rows; more are sampled, the same ones each time
_EVALUATION_BATCH = 256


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
        self._name, self._samples, self._seed = name, recipe.samples, recipe.seed
        self._device = _pick_device(worker, device)
        with _seeded(self._seed):
            self._module, self._dataset, self._loss = _unpack(name, make(), worker)
        self._module.to(self._device)
        if isinstance(self._loss, nn.Module):
            self._loss.to(self._device)
        self._layout = Layout(self._module)
        self.statistics, self.counters = self._layout.statistics, self._layout.counters
        self._choose_rows(recipe, worker)
        self._cancelled: Callable[[], bool] = lambda: False
        if worker is None:
            self._first_point = self._layout.point()  # the module later holds whatever is evaluated
        else:
            self._layout.adopt(share)
            self._watch_for_cancels()

    def initial_point(self) -> Array:
        return self._first_point.copy()

    def common_share(self) -> Tensors:
        return self._layout.fixed_tensors()

    def interrupt_when(self, cancelled: Callable[[], bool]) -> None:
        self._cancelled = cancelled

    def gradient(self, x: Array, rng: np.random.Generator) -> Array:
        (rows,) = self._groups
        if self._samples < len(rows):
            rows = rows[rng.choice(len(rows), self._samples, replace=False)]
        self._layout.load(x)  # the buffers too, so that earlier work leaves no trace
        self._module.zero_grad(set_to_none=True)
        with _seeded(int(rng.integers(2**32))), torch.enable_grad(), user_code(self._name):
            inputs, targets = self._batch(rows)
            self._loss(self._module(inputs), targets).backward()
        return self._layout.gradient(x)

    def evaluate(self, x: Array) -> dict[str, float]:
        if not self._groups:
            return {}
        self._layout.load(x)
        self._module.eval()  # the server's module never trains
        rng, each = (
            rng_for(self._seed, Purpose.EVALUATION),
            max(1, _EVALUATED_ROWS // len(self._groups)),
        )
        groups = [
            rows if len(rows) <= each else rng.choice(rows, each, False) for rows in self._groups
        ]
        with torch.no_grad(), _seeded(self._seed), user_code(self._name):
            metrics = dict(
                zip(("loss", "accuracy"), np.mean([self._score(g) for g in groups], 0), strict=True)
            )
            if len(self._held_out):
                metrics["holdout_loss"], metrics["accuracy"] = self._score(self._held_out)
        return {name: float(v) for name, v in metrics.items() if name != "accuracy" or v >= 0}

    def export(self, x: Array) -> Tensors:
        self._layout.load(x)
        return {name: to_numpy(tensor) for name, tensor in self._module.state_dict().items()}

    def save(self, x: Array, path: Path, metadata: dict[str, str]) -> None:
        self._layout.load(x)
        # A tied tensor is stored under each of its names, as `load_state_dict` expects.
        state = {n: t.clone().contiguous() for n, t in self._module.state_dict().items()}
        save_file(state, path, metadata | {"format": "pt"})

    def load(self, path: Path) -> Tensors:
        return {name: to_numpy(tensor) for name, tensor in load_file(path).items()}

    def _choose_rows(self, recipe: Recipe, worker: int | None) -> None:
        """`_groups` are the rows of this worker or, on the server, of each shard."""
        self._groups: list[Array] = []
        if not (size := len(self._dataset)):
            return
        training, scored = hold_out(size, recipe.holdout, self._seed)
        self._held_out = scored if recipe.holdout else scored[:0]
        self._groups = [training]
        if recipe.split is not None:
            parts = shard(
                len(training),
                lambda: self._labels(training),
                recipe.split,
                recipe.workers,
                self._seed,
            )
            self._groups = [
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

    def _batch(self, rows: Array) -> Any:
        if type(self._dataset) is TensorDataset:
            return _moved(self._dataset[torch.from_numpy(rows)], self._device)
        return _moved(default_collate([self._dataset[row] for row in rows.tolist()]), self._device)

    def _score(self, rows: Array) -> tuple[float, float]:
        """The mean loss and the accuracy, which is NaN unless the outputs score classes."""
        loss = accuracy = 0.0
        for part in np.array_split(rows, -(-len(rows) // _EVALUATION_BATCH)):
            inputs, targets = self._batch(part)
            outputs, share = self._module(inputs), len(part) / len(rows)
            loss += share * float(self._loss(outputs, targets))
            accuracy += share * _accuracy(outputs, targets)
        return loss, accuracy

    def _watch_for_cancels(self) -> None:
        def check(*_: object) -> None:
            if self._cancelled():
                raise Interrupted

        for layer in self._module.modules():
            with suppress(RuntimeError):  # TorchScript takes no hooks
                layer.register_forward_pre_hook(check)
        for parameter in self._layout.trained.values():
            parameter.register_hook(check)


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


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Dropout and a data set's augmentations draw from global generators, so seed all three."""
    states = random.getstate(), np.random.get_state(), torch.get_rng_state()
    random.seed(seed)
    np.random.seed(seed)
    torch.manual_seed(seed)
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
        torch.set_rng_state(states[2])


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, Mapping):
        return {key: _moved(item, device) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_moved(item, device) for item in value]
    return value.to(device) if isinstance(value, Tensor) else value


def _accuracy(outputs: Any, targets: Any) -> float:
    tensors = isinstance(outputs, Tensor) and isinstance(targets, Tensor)
    if not tensors or targets.is_floating_point() or outputs.ndim < 2 or outputs.shape[1] < 2:
        return np.nan
    chosen = outputs.argmax(1)
    return float((chosen == targets).double().mean()) if chosen.shape == targets.shape else np.nan
