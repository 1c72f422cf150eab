"""Defines `TorchProblem`, which makes a `Problem` of the user's PyTorch module, data and loss."""

import hashlib
import json
import math
import threading
from collections.abc import Callable, Container
from contextlib import AbstractContextManager
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from rennala_core.arrays import Array, Tensors
from rennala_core.errors import InputError, user_code
from rennala_core.problems.base import Fused, LocalOptimizer, Problem, ProblemOptimizer, Remark
from rennala_core.problems.digests import are_alike
from rennala_core.problems.gradient import Batch, DeviceTotal, Gradient
from rennala_core.problems.pytorch import data_sketch, saving
from rennala_core.problems.pytorch.batches import RowBatches, Stream, source_of
from rennala_core.problems.pytorch.devices import make_current, move, suited, using_threads
from rennala_core.problems.pytorch.factory_optimizer import FactoryOptimizer, RunLength
from rennala_core.problems.pytorch.factory_result import is_script, parts_of
from rennala_core.problems.pytorch.forward_backward import ForwardBackward
from rennala_core.problems.pytorch.frozen import Frozen
from rennala_core.problems.pytorch.fused import fused_for
from rennala_core.problems.pytorch.layout import Layout, to_numpy, try_buffers
from rennala_core.problems.pytorch.local_optimizer import TorchLocalOptimizer
from rennala_core.problems.pytorch.nested import moved
from rennala_core.problems.pytorch.scoring import Scorer
from rennala_core.problems.pytorch.seeding import seeded
from rennala_core.problems.pytorch.server_optimizer import ServerOptimizer
from rennala_core.problems.pytorch.torch_gradient import TorchTotal
from rennala_core.problems.recipe import Recipe
from rennala_core.problems.stream_position import Position
from rennala_core.spec.update import LocalTable, UpdateTable

# Extra keys among the tensors that the server sends to a worker. The leading space keeps them apart
# from the names of the module's tensors.
_SIGNATURE = " signature"
_SKETCH = " sketch"
_FINGERPRINT_ROWS = 8  # the most rows in the batch of a fingerprint's gradient


class TorchProblem(Problem):
    """Calls the user's factory, and serves the `Problem` interface from what the factory returns.

    On a worker, `ForwardBackward` computes the gradients. On the server, where `worker` is None,
    `Scorer` evaluates. `make` calls the factory with its arguments. `factory` itself is used only
    to name the user's file and line in messages, and to tell whether it is a script.
    """

    def __init__(
        self,
        factory: Callable[..., Any],
        make: Callable[[], Any],
        recipe: Recipe,
        worker: int | None,
        device: torch.device,
    ) -> None:
        make_current(device)
        with seeded(recipe.seed):
            parts = self._parts = parts_of(factory, make())
        device = suited(device, parts.module)
        self.device = device.type
        self.threads = torch.get_num_threads()
        for each in parts.module, parts.loss:
            if isinstance(each, nn.Module):
                move(each, device)
        source = self._source = source_of(parts, "data", recipe, worker)
        self._recipe = recipe
        conventions = recipe.conventions
        if conventions.moving is None:  # a new run must find out which buffers belong in the point
            moving, constant = try_buffers(parts.module, partial(self._trial_forward, device))
            conventions = conventions._replace(moving=moving, constant=constant)
        self.conventions = conventions
        layout = self._layout = Layout(parts.module, conventions.moving or (), conventions.constant)
        self._frozen = Frozen(layout.fixed)
        self._evaluating = threading.Lock()
        self.row_counts = list(map(len, source.groups)) if isinstance(source, RowBatches) else []
        self.statistics = layout.statistics
        self.counters = layout.counters
        self.tensor_sizes = [parameter.numel() for parameter in layout.trained.values()]
        self.has_optimizer = parts.optimizer is not None
        self.repeatable = not isinstance(source, Stream)
        # Each evaluation overwrites the server's module, so the server keeps a copy of x⁰.
        self._first_point = layout.point() if worker is None else None
        if worker is None:
            self._scorer = Scorer(parts, source, recipe, device, self.remarks)
            self._scorer.try_one_batch()
            self._remark_on_sparse_tensors()
        elif source:
            self._passes = ForwardBackward(parts, source, layout, device, recipe, self.remarks)

    def initial_point(self) -> Array:
        return self._layout.point() if self._first_point is None else self._first_point.copy()

    def shapes(self, x: Array) -> list[tuple[int, ...]]:
        return [tuple(parameter.shape) for parameter in self._layout.trained.values()]

    def gradient(self, x: Array, rng: np.random.Generator) -> Array:
        return self.sample(x, rng).flat()

    def sample(self, x: Array, rng: np.random.Generator, batch: Batch | None = None) -> Gradient:
        return self._passes.gradient(x, rng, batch)

    def fingerprint(self, x: Array) -> Array | None:
        """Returns a sketch of the data set, and of the loss and the gradient on a few fixed rows.

        A stream has no fingerprint, since its batches differ by design. Nor does a script.
        """
        source = self._source
        if not isinstance(source, RowBatches) or is_script(self._parts.factory):
            return None
        size = min(max(2, self._recipe.samples), _FINGERPRINT_ROWS, len(source.dataset))
        rows = np.linspace(0, len(source.dataset) - 1, size).astype(int)
        device = self._layout.device
        make_current(device)
        with user_code(self._parts.name("loss")):
            of_gradient = self._passes.trials.fingerprint(
                x, lambda: moved(next(iter(source.batches(rows, size))), device)
            )
        assert self._sketch is not None
        with user_code(self._parts.name("data")):
            if np.isnan(self._sketch).any() and not data_sketch.is_repeatable(source.dataset):
                # The rows are random in a way that we cannot seed, so the gradient is unknown. Its
                # few rows may have come out the same twice only by chance.
                of_gradient[:] = np.nan
        return np.vstack([self._sketch, of_gradient])

    def using_threads(self, threads: int) -> AbstractContextManager[None]:
        return using_threads(threads)

    def own_process(self) -> None:
        self._passes.owns_process = True

    def device_total(self) -> DeviceTotal | None:
        return None if self.device == "cpu" else TorchTotal(self._layout)

    def seek(self, position: bytes, goes_on: bool) -> None:
        if isinstance(self._source, Stream):
            self._source.reader.seek(Position.from_bytes(position), goes_on)

    def interrupt_when(self, cancelled: Callable[[], bool]) -> None:
        self._passes.cancelled = cancelled

    def optimizer(self, rounds: int) -> ProblemOptimizer:
        return ServerOptimizer(
            self._parts,
            self._layout,
            self._run_length(rounds),
            self._recipe,
            self.remarks,
            self._evaluating,
        )

    def fused(self, table: UpdateTable) -> Fused | None:
        return fused_for(table, self._layout.trained_size)

    def local_optimizer(self, table: LocalTable, rounds: int) -> LocalOptimizer:
        own = partial(
            FactoryOptimizer,
            self._parts,
            length=self._run_length(rounds),
            recipe=self._recipe,
            remarks=self.remarks,
        )
        return TorchLocalOptimizer(
            own if self.has_optimizer else None,
            self._passes,
            self._layout,
            table,
            rounds,
            self.conventions,
        )

    def evaluate(self, x: Array) -> dict[str, float]:
        self._layout.load(x)
        with self._evaluating:
            return self._scorer.evaluate()

    def digests(self) -> list[int]:
        return list(self._frozen.digests().values())

    def frozen_for_worker(self, held: Container[int] = ()) -> Tensors:
        tensors = self._frozen.lacking(held) | {_SIGNATURE: np.array([self._layout.signature])}
        if (self._deals_rows or self._holds_rows_out) and self._sketch is not None:
            tensors[_SKETCH] = self._sketch
        return tensors

    def adopt(self, tensors: Tensors) -> None:
        """Takes the server's frozen tensors, after checking that the module and the rows match."""
        if _SIGNATURE in tensors and tensors[_SIGNATURE][0] != self._layout.signature:
            raise InputError(
                "this worker's module differs from the server's in the names or shapes of its "
                "tensors, or in which are frozen; give both the same code"
            )
        if _SKETCH in tensors and not self._has_rows_like(tensors[_SKETCH]):
            if not self._deals_rows:
                raise InputError(
                    "this worker's data differs from the server's, so `holdout` cannot keep the "
                    "server's held-out rows out of training. Leave out holdout, and have the "
                    "factory return rows that no worker trains on, as 'validation'"
                )
            raise InputError(
                "this worker's data differs from the server's, and with `split` or `epochs` every "
                "process must make the same rows. Look for a generator with no seed, or the order "
                "of a set or a folder; or leave both out, and shard by `worker` in the factory"
            )
        self._frozen.adopt(tensors)

    def provenance(self) -> dict[str, str]:
        provenance = {
            "layout": json.dumps(self._layout.shapes),
            "frozen": hashlib.sha256(repr(sorted(self.digests())).encode()).hexdigest(),
        }
        if self._sketch is not None:
            provenance["sketch"] = json.dumps(self._sketch.tolist())
        return provenance

    def start_from(self, path: Path) -> tuple[Array, Tensors]:
        before = set(self.digests())
        if unused := saving.load_into(self._layout, path):
            text = f"init_from has {len(unused)} tensors that the module lacks, such as "
            self.remarks.append(Remark(text + repr(unused[0])))
        self._frozen = Frozen(self._layout.fixed)
        return self._layout.point(), self._frozen.lacking(before)

    def export(self, x: Array) -> Tensors:
        return {name: to_numpy(t) for name, t in saving.state_at(self._layout, x).items()}

    def save(self, x: Array, path: Path, metadata: dict[str, str]) -> None:
        saving.save(self._layout, x, path, metadata)

    def save_moving(self, x: Array, path: Path, metadata: dict[str, str]) -> None:
        saving.save(self._layout, x, path, metadata, frozen=False)

    def load(self, path: Path) -> Tensors:
        return saving.load(path)

    def export_folder(self, model: Path, folder: Path) -> None:
        if save := self._parts.save:
            saving.load_into(self._layout, model)
            folder.mkdir(exist_ok=True)
            with user_code(self._parts.name("save")):
                save(self._parts.module, folder)

    @property
    def _deals_rows(self) -> bool:
        """Whether rows are assigned by index, so that every process must have the same rows."""
        return self._recipe.split is not None or self._recipe.has_epochs

    @property
    def _holds_rows_out(self) -> bool:
        """Whether `holdout` needs every process to have the same rows. Older runs did not check."""
        return bool(self._recipe.holdout) and self.conventions.refuses_hidden_shards

    def _run_length(self, rounds: int) -> RunLength:
        batches = self._source.batches_in_epoch() if self._source else None
        epoch = math.ceil(batches / self._recipe.per_round) if batches else None
        first = self._recipe.args.get("first", 0) if is_script(self._parts.factory) else 0
        return RunLength(rounds, epoch, first)

    def _trial_forward(self, device: torch.device) -> None:
        """Runs one forward pass on two rows, to show which buffers training changes."""
        assert self._source is not None
        with seeded(self._recipe.seed):
            batches, *_ = self._source.some(rows=2, size=2, rng=np.random.default_rng(0))
            self._parts.loss(self._parts.module, moved(next(iter(batches)), device))

    @cached_property
    def _sketch(self) -> Array | None:
        """A sketch of the data set, or None if the data is a stream or is absent."""
        if not isinstance(self._source, RowBatches):
            return None
        with user_code(self._parts.name("data")):
            return data_sketch.sketch(self._source.dataset)

    def _has_rows_like(self, sketch: Array) -> bool:
        return self._sketch is not None and are_alike(self._sketch, sketch)

    def _remark_on_sparse_tensors(self) -> None:
        for name, tensor in self._layout.fixed.items():
            if tensor.layout != torch.strided:
                text = (
                    f"{name!r} is sparse, so it is saved as {name}.indices and {name}.values; "
                    "load the result with strict=False"
                )
                self.remarks.append(Remark(text))
