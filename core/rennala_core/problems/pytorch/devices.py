"""Which device a process computes on."""

import torch
from torch import nn

from rennala_core.errors import InputError


def pick_device(local_rank: int | None, asked: str | None) -> torch.device:
    """The workers of a host take its GPUs in turn. The server, which has no rank, takes none."""
    if asked:
        try:
            return torch.empty(0, device=asked).device
        except (RuntimeError, AssertionError, ImportError) as error:
            raise InputError(f"--device {asked}: cannot be used here: {error}") from None
    if local_rank is not None and torch.cuda.is_available():
        return torch.device("cuda", local_rank % torch.cuda.device_count())
    return torch.device("cpu")


def move(module: nn.Module, device: torch.device) -> None:
    """As `module.to`, but a buffer that two layers share stays one."""
    places = [
        (layer, name, buffer)
        for layer in module.modules()
        for name, buffer in layer.named_buffers(recurse=False, remove_duplicate=False)
    ]
    module.to(device)
    moved: dict[int, torch.Tensor] = {}
    for layer, name, buffer in places:
        if (one := moved.setdefault(id(buffer), getattr(layer, name))) is not getattr(layer, name):
            setattr(layer, name, one)
