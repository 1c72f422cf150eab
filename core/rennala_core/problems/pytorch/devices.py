"""Which device a process computes on, and with how many threads."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn

from rennala_core.errors import InputError


def pick_device(local_rank: int | None, asked: str | None) -> torch.device:
    """The workers of a host take its GPUs in turn. The server, which has no rank, takes none."""
    if not asked and local_rank is not None:
        is_mps = torch.backends.mps.is_available()
        asked = "cuda" if torch.cuda.is_available() else "mps" if is_mps else None
    if asked == "cuda" and torch.cuda.is_available():
        return torch.device("cuda", (local_rank or 0) % torch.cuda.device_count())
    try:
        return torch.empty(0, device=asked or "cpu").device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"--device {asked}: cannot be used here: {error}") from None


def suited(device: torch.device, module: nn.Module) -> torch.device:
    """Apple's GPUs have no float64."""
    is_wide = any(each.dtype == torch.float64 for each in (*module.parameters(), *module.buffers()))
    return torch.device("cpu") if device.type == "mps" and is_wide else device


def make_current(device: torch.device) -> None:
    """For this thread, so that the user's `.cuda()` means this process's own GPU."""
    if device.type == "cuda":
        torch.cuda.set_device(device)


@contextmanager
def using_threads(threads: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(before)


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
