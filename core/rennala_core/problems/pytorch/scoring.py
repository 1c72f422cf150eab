"""Evaluating, on the server: the losses, the accuracy, and the user's own metrics."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rennala_core.errors import InputError, user_code
from rennala_core.problems.base import EVALUATION_FAILED, Remark
from rennala_core.problems.pytorch.batches import Rows, Source, source_of
from rennala_core.problems.pytorch.factory_result import FactoryResult, Supervised, is_script
from rennala_core.problems.pytorch.losses import Loss, read_loss
from rennala_core.problems.pytorch.nested import moved, rows_in
from rennala_core.problems.pytorch.seeding import seeded
from rennala_core.problems.recipe import Recipe
from rennala_core.problems.user import read_metrics
from rennala_core.seeds import Purpose, rng_for

# How many training rows are scored, the same ones each time.
_ROWS, _SUPERVISED_ROWS, _SCRIPT_ROWS = 1024, 10_000, 128
_SUPERVISED_BATCH = 256
_JOINED_NUMBERS = 1 << 24  # of outputs that `loss_fn` is given at once


class Scorer:
    def __init__(
        self,
        parts: FactoryResult,
        source: Source | None,
        recipe: Recipe,
        device: torch.device,
        remarks: deque[Remark],
    ) -> None:
        self._parts, self._source, self._device, self._remarks = parts, source, device, remarks
        self._seed, self._name = recipe.seed, parts.name("loss")
        self._validation = source_of(
            parts, "validation", replace(recipe, holdout=0.0, split=None), None
        )
        if self._validation and recipe.holdout:
            raise InputError(f"problem.holdout: leave it out, beside {parts.name('validation')}")
        supervised = isinstance(parts.loss, Supervised)
        self._rows = _SUPERVISED_ROWS if supervised else _ROWS
        self._rows = _SCRIPT_ROWS if is_script(parts.factory) else self._rows
        self._size = _SUPERVISED_BATCH if supervised else recipe.samples

    def try_one_batch(self) -> None:
        """So that a mistake is reported once, and before round 1."""
        if self._source is None:
            return
        with torch.no_grad(), seeded(self._seed):
            self._parts.module.eval()
            with user_code(self._parts.name("data")):
                batches = self._source.some(2, 2, rng_for(self._seed, Purpose.EVALUATION))[0]
                batch = [moved(each, self._device) for each in islice(batches, 1)]
            for each in batch:
                with user_code(self._name):
                    read_loss(self._parts.loss(self._parts.module, each), self._name)

    def evaluate(self) -> dict[str, float]:
        self._parts.module.eval()  # the server's module never trains
        with torch.no_grad(), seeded(self._seed):
            metrics = self._attempt(self._name, self._losses)
            if math.isnan(metrics.get("accuracy", 0)):
                del metrics["accuracy"]
            if own := self._parts.evaluate:
                name = self._parts.name("evaluate")
                metrics |= self._attempt(name, lambda: read_metrics(own(self._parts.module), name))
            return metrics

    def _attempt(self, name: str, score: Callable[[], dict[str, float]]) -> dict[str, float]:
        """If one part fails, the other is still worth having."""
        try:
            with user_code(name):
                return score()
        except InputError as error:
            self._remarks.append(Remark(f"{EVALUATION_FAILED}{error}"))
            return {}

    def _losses(self) -> dict[str, float]:
        source, metrics = self._source, {}
        if source:
            shards = source.some(self._rows, self._size, rng_for(self._seed, Purpose.EVALUATION))
            metrics["loss"], metrics["accuracy"] = np.mean(
                list(map(self._score, shards)), 0
            ).tolist()
        if self._validation:
            held_out = self._validation.everything(self._size)
        elif isinstance(source, Rows) and len(source.held_out):
            held_out = source.batches(source.held_out, self._size)
        else:
            return metrics
        metrics["holdout_loss"], metrics["accuracy"] = self._score(held_out)
        return metrics

    def _score(self, batches: Iterable[Any]) -> tuple[float, float]:
        """The mean loss and the accuracy, which is NaN unless the outputs score classes."""
        module, loss = self._parts.module, self._parts.loss
        batches = (moved(batch, self._device) for batch in batches)
        if not isinstance(loss, Supervised):
            losses = [(read_loss(loss(module, b), self._name), rows_in(b)) for b in batches]
            return _mean(losses), math.nan
        weighted, hits, tries = [], 0.0, 0
        for outputs, targets in _joined((module(inputs), y) for inputs, y in batches):
            value = read_loss(loss.loss_fn(outputs, targets), self._name)
            weighted.append((value, _weight(loss.loss_fn, targets)))
            right = _right(outputs, targets, getattr(loss.loss_fn, "ignore_index", -100))
            hits += math.nan if right is None else int(right.sum())
            tries += 0 if right is None else right.numel()
        return _mean(weighted), hits / tries if tries else math.nan


def _mean(losses: Iterable[tuple[Loss, float]]) -> float:
    """Each with what it weighs, unless it has a count."""
    total = count = 0.0
    for (value, size), weight in losses:
        if weight := weight if size is None else size:
            total += value.item() * (weight if size is None else 1)
            count += weight
    return total / count if count else math.nan


def _joined(pairs: Iterable[tuple[Any, Any]]) -> Iterator[tuple[Any, Any]]:
    """Outputs and targets in as few pieces as will fit, since a mean of means may be no mean."""
    held: list[tuple[Tensor, Tensor]] = []

    def release() -> tuple[Tensor, Tensor]:
        outputs, targets = zip(*held, strict=True)
        held.clear()
        return torch.cat(outputs), torch.cat(targets)

    for pair in pairs:
        if not all(isinstance(t, Tensor) and t.ndim and len(t) == len(pair[0]) for t in pair):
            yield pair
            continue
        if held and (
            [t.shape[1:] for t in held[0]] != [t.shape[1:] for t in pair]
            or len(held) * pair[0].numel() > _JOINED_NUMBERS
        ):
            yield release()
        held.append(pair)
    if held:
        yield release()


def _weight(loss_fn: object, targets: Any) -> float:
    """What the loss divided its total by."""
    if isinstance(loss_fn, nn.CrossEntropyLoss | nn.NLLLoss) and not targets.is_floating_point():
        counted = targets[targets != loss_fn.ignore_index]
        return float(len(counted) if loss_fn.weight is None else loss_fn.weight[counted].sum())
    return rows_in(targets)


def _right(outputs: Any, targets: Any, ignored: object) -> Tensor | None:
    """For each target that counts, whether its class scored highest."""
    tensors = isinstance(outputs, Tensor) and isinstance(targets, Tensor)
    if not tensors or targets.is_floating_point() or outputs.ndim < 2 or outputs.shape[1] < 2:
        return None
    chosen = outputs.argmax(1)
    if chosen.shape != targets.shape:
        return None
    right: Tensor = (chosen == targets)[(targets != ignored) & (targets >= 0)]
    return right
