"""Which device a process computes on."""

import torch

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
