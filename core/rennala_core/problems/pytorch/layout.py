"""How a PyTorch module lies in a flat point.

First come the trainable parameters, a tied one once. Then the floating-point buffers, and then the
integer ones, as their distance from the server's first value, which a float holds exactly. Frozen
parameters never change, so they travel to a worker once and are not in the point.
"""

import zlib
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from rennala_core.arrays import Array, Tensors
from rennala_core.errors import InputError

_SIGNATURE = " signature"  # no name of a tensor starts with a space


def to_numpy(tensor: Tensor) -> Array:
    """A copy. NumPy has no bfloat16, and float32 holds it exactly."""
    tensor = tensor.detach().cpu()
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy().copy()


class Layout:
    def __init__(self, module: nn.Module) -> None:
        self._module = module
        state = module.state_dict()
        for name, value in state.items():
            if not isinstance(value, Tensor) or value.is_complex() or nn.parameter.is_lazy(value):
                raise InputError(
                    f"the module's {name!r} is not a real tensor of known size; "
                    "if the module is lazy, call it once in the factory"
                )
        parameters = dict(module.named_parameters())
        buffers = {name: buffer for name, buffer in module.named_buffers() if name in state}
        self.trained = {name: p for name, p in parameters.items() if p.requires_grad}
        if not self.trained:
            raise InputError("the module has no parameter that requires a gradient")
        floats = {name for name, buffer in buffers.items() if buffer.is_floating_point()}
        # A buffer that holds an infinity is a mask, and is treated as frozen.
        self._statistics = [n for n in buffers if n in floats and buffers[n].isfinite().all()]
        self._origins = {n: buffer.clone() for n, buffer in buffers.items() if n not in floats}
        moving = self.trained.keys() | set(self._statistics)
        self._fixed = {n: t for n, t in (parameters | buffers).items() if n not in moving}
        self.statistics = sum(buffers[name].numel() for name in self._statistics)
        self.counters = sum(origin.numel() for origin in self._origins.values())
        wide = any(state[name].dtype == torch.float64 for name in moving)
        self._dtype = torch.float64 if wide else torch.float32
        self._size = sum(p.numel() for p in self.trained.values()) + self.statistics + self.counters
        shapes = [(name, tuple(state[name].shape), name in moving) for name in state]
        self._signature = zlib.crc32(repr((shapes, wide)).encode())

    def fixed_tensors(self) -> Tensors:
        """What is not in the point, for `adopt` on a worker."""
        fixed = {name: to_numpy(tensor) for name, tensor in self._fixed.items()}
        return fixed | {_SIGNATURE: np.array([self._signature])}

    @torch.no_grad()
    def adopt(self, fixed: Tensors) -> None:
        if fixed[_SIGNATURE][0] != self._signature:
            raise InputError(
                "this worker's module differs from the server's in the names or shapes of its "
                "tensors, or in which are frozen; give both the same code"
            )
        for name, tensor in self._fixed.items():
            self._origins.get(name, tensor).copy_(torch.tensor(fixed[name]))

    def point(self) -> Array:
        return self._flatten(list(self.trained.values()))

    def gradient(self, point: Array) -> Array:
        """The parameters' gradients, and then how far the buffers have moved from `point`."""
        gradient = self._flatten([p.grad for p in self.trained.values()])
        if untrained := self.statistics + self.counters:
            gradient[-untrained:] -= point[-untrained:]
            gradient[len(gradient) - self.counters :] = gradient[
                len(gradient) - self.counters :
            ].round()
        return gradient

    @torch.no_grad()
    def load(self, point: Array) -> None:
        flat, start = torch.tensor(point), 0
        for name, tensor in (*self.trained.items(), *self._buffers()):
            values = flat[start : start + tensor.numel()].view(tensor.shape)
            start += tensor.numel()
            if name in self._origins:
                values = self._origins[name].long() + values.round().long().to(tensor.device)
            tensor.copy_(values)

    def _buffers(self) -> Iterator[tuple[str, Tensor]]:
        """Looked up each time, because a module may replace a buffer instead of changing it."""
        return ((n, self._module.get_buffer(n)) for n in (*self._statistics, *self._origins))

    @torch.no_grad()
    def _flatten(self, trained: list[Tensor | None]) -> Array:
        """None, the gradient of a parameter that was not used, is zero."""
        flat, start = torch.zeros(self._size, dtype=self._dtype), 0
        buffers = [
            buffer.long() - self._origins[name].long() if name in self._origins else buffer
            for name, buffer in self._buffers()
        ]
        sizes = [tensor.numel() for tensor in (*self.trained.values(), *buffers)]
        for tensor, size in zip((*trained, *buffers), sizes, strict=True):
            if tensor is not None:
                flat[start : start + size] = tensor.to_dense().reshape(-1)
            start += size
        return flat.numpy()
