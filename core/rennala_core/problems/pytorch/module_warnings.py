"""Noticing what a module does that a parameter server cannot carry, and saying so."""

import hashlib
from collections import deque
from typing import Any

import torch
from torch import Tensor, nn

from rennala_core.arrays import Array
from rennala_core.problems.base import Remark
from rennala_core.problems.pytorch.layout import Layout
from rennala_core.problems.pytorch.nested import leaves
from rennala_core.problems.pytorch.uncarried import Uncarried

_BATCHES_COMPARED = 2


class ModuleWarnings:
    def __init__(self, layout: Layout, remarks: deque[Remark]) -> None:
        self._layout, self._remarks = layout, remarks
        self._batches, self._digest = 0, hashlib.sha256()
        self._uncarried = Uncarried(layout)

    def check_uncarried(self, passes: int) -> None:
        """Before the first pass, ever more rarely after it, and then every thousand."""
        if passes.bit_count() <= 1 or passes % 1000 == 0:
            self._remarks.extend(map(Remark, self._uncarried.changes(passes)))

    def check_stream(self, batch: Any) -> None:
        """The server warns if two workers begin with the same batches."""
        self._batches += 1
        if self._batches > _BATCHES_COMPARED:
            return
        numbers = list(leaves(batch))
        for leaf in numbers:
            self._digest.update(leaf.tobytes())
        if numbers and self._batches == _BATCHES_COMPARED:
            text = (
                "warning: two workers draw the same batches in the same order, so they repeat each "
                "other's work; shuffle the stream with no fixed seed, or shard it by `worker`"
            )
            self._remarks.append(Remark(text, self._digest.hexdigest()))

    def check_graph(self, loss: Tensor) -> None:
        ours = set(map(id, self._layout.trained.values()))
        seen, ahead = set(), [loss.grad_fn]
        while ahead:
            if (node := ahead.pop()) is None or node in seen:
                continue
            seen.add(node)
            ahead += [following for following, _ in node.next_functions]
            leaf = getattr(node, "variable", None)
            if isinstance(leaf, nn.Parameter) and id(leaf) not in ours:
                text = (
                    f"warning: the loss uses a parameter of shape {tuple(leaf.shape)} that is not "
                    "in the module, so it is neither trained nor saved; add it, or freeze it"
                )
                return self._remarks.append(Remark(text))
        return None

    @torch.no_grad()
    def has_moved(self, point: Array) -> bool:
        """Whether a pass has changed a parameter in place."""
        layout = self._layout
        for (name, now), before in zip(layout.trained.items(), layout.views(point), strict=True):
            if not torch.equal(now, before.to(now)):
                text = (
                    f"warning: the forward pass changes the parameter {name!r} in place, as "
                    "max_norm does. Only gradients reach the server, so that change is not saved; "
                    "use a parametrization, or apply it in the optimizer's step"
                )
                self._remarks.append(Remark(text))
                return True
        return False
