"""Saving: a module as a file that `load_state_dict` takes."""

from pathlib import Path

from safetensors.torch import load_file, save_file
from torch import nn

from rennala_core.arrays import Tensors
from rennala_core.problems.pytorch.layout import to_numpy


def tensors_of(module: nn.Module) -> Tensors:
    return {name: to_numpy(tensor) for name, tensor in module.state_dict().items()}


def save(module: nn.Module, path: Path, metadata: dict[str, str]) -> None:
    # A tied tensor is stored under each of its names, as `load_state_dict` expects.
    state = {name: tensor.clone().contiguous() for name, tensor in module.state_dict().items()}
    save_file(state, path, metadata | {"format": "pt"})


def load(path: Path) -> Tensors:
    return {name: to_numpy(tensor) for name, tensor in load_file(path).items()}
