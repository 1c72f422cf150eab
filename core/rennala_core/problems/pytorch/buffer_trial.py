"""Finding out, by one training pass at the server, which doubtful buffers belong in the point."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import nn

_LARGE = 1 << 14  # entries


def try_buffers(module: nn.Module, forward: Callable[[], object]) -> tuple[list[str], list[str]]:
    """The names of those that move although they start infinite, and of large constant integers.

    The first keep the finite values that the pass gave them. Nothing else keeps a trace of it.
    """
    saved = module.state_dict().keys()
    dense = {n: b for n, b in module.named_buffers() if b.layout == torch.strided and n in saved}
    infinite = [n for n, b in dense.items() if b.is_floating_point() and not b.isfinite().all()]
    large = [n for n, b in dense.items() if not b.is_floating_point() and b.numel() >= _LARGE]
    if not (infinite or large):
        return [], []
    tensors = dict(module.named_parameters()) | dense
    before = {name: tensor.detach().to("cpu", copy=True) for name, tensor in tensors.items()}
    versions = {name: dense[name]._version for name in large}
    moving, constant = [], []
    with suppress(Exception):  # which the first gradient will report
        forward()
        now = dict(module.named_buffers())
        moving = [name for name in infinite if now[name].isfinite().all()]
        untouched = (n for n in large if now[n] is dense[n] and now[n]._version == versions[n])
        constant = [name for name in untouched if torch.equal(now[name].cpu(), before[name])]
    with torch.no_grad():
        for name, tensor in (*module.named_parameters(), *module.named_buffers()):
            if name in before and name not in moving and tensor.shape == before[name].shape:
                tensor.copy_(before[name])
    return moving, constant
