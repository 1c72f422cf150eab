"""An optimizer's state as tensors and JSON, so that a checkpoint needs no pickle."""

import json
from collections import deque
from typing import Any

import numpy as np
import torch
from torch import Tensor

from rennala_core.arrays import Tensors
from rennala_core.problems.pytorch.layout import to_numpy

_TREE = "optimizer"


def pack(tree: Any) -> Tensors:
    """Raises TypeError for what cannot be stored."""
    tensors: Tensors = {}

    def plain(value: Any) -> Any:
        """Anything but a scalar becomes a list that starts with its kind."""
        if isinstance(value, Tensor | np.ndarray):
            name, is_tensor = f"{_TREE}.{len(tensors)}", isinstance(value, Tensor)
            tensors[name] = to_numpy(value) if isinstance(value, Tensor) else value.copy()
            return ["tensor" if is_tensor else "array", name, str(value.dtype)]
        if isinstance(value, dict):
            return ["dict", [[plain(key), plain(item)] for key, item in value.items()]]
        if isinstance(value, deque):
            return ["deque", list(map(plain, value)), value.maxlen]
        if isinstance(value, list | tuple):
            return ["list" if isinstance(value, list) else "tuple", list(map(plain, value))]
        if isinstance(value, str | int | float | np.generic | None):
            return value.item() if isinstance(value, np.generic) else value
        raise TypeError(type(value).__name__)

    text = json.dumps(plain(tree))
    return tensors | {_TREE: np.frombuffer(text.encode(), np.uint8)}


def unpack(tensors: Tensors) -> Any:
    """None, if `pack` did not make these."""

    def whole(value: Any) -> Any:
        match value:
            case ["tensor", name, dtype]:
                return torch.tensor(tensors[name]).to(getattr(torch, dtype.removeprefix("torch.")))
            case ["array", name, _]:
                return tensors[name].copy()
            case ["dict", items]:
                return {whole(key): whole(item) for key, item in items}
            case ["deque", items, most]:
                return deque(map(whole, items), most)
            case [kind, items]:
                return (list if kind == "list" else tuple)(map(whole, items))
        return value

    return whole(json.loads(tensors[_TREE].tobytes())) if _TREE in tensors else None
