"""Packs what a script's loop sends: nests of tensors, in containers of any class.

A named tuple, dataclass or subclass of dict travels by the name of its class. The receiver looks
that name up among the modules that it has already imported, and imports nothing.
"""

import dataclasses
import sys
import warnings
from collections import UserDict, defaultdict
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from rennala_core.arrays import Array
from rennala_core.errors import InputError
from rennala_core.packing import Packer, Unpacker, Unsendable

# Received bytes may be read-only. Tensors that are made from them are copied, or only read.
warnings.filterwarnings("ignore", "The given NumPy array is not writable", module=__name__)


def bytes_of(tensor: Tensor) -> Tensor:
    """Returns a dense tensor's contents as bytes on its device. It copies only if it must."""
    dense = tensor.detach().resolve_conj().resolve_neg().contiguous().reshape(-1)
    return dense.view(torch.uint8) if dense.numel() else dense.new_empty(0, dtype=torch.uint8)


def as_tensor(data: Array) -> Tensor:
    return torch.from_numpy(data)


def pack(value: Any) -> bytes:
    """Raises `Unsendable`."""
    return _TensorPacker().pack(value)


def packed(value: Any) -> bytes:
    """As `pack`, but it raises an InputError that tells the user what to do."""
    try:
        return pack(value)
    except Unsendable as error:
        raise InputError(
            f"a value of type {error} cannot be sent between processes. Batches, and what a pass "
            "logs or stores, must be tensors, arrays, numbers and strings, in dicts, lists and "
            "tuples. For any other batch, pass the rows' numbers, and make it inside the loss"
        ) from None


def unpack(data: Array, accelerator: torch.device) -> Any:
    """Undoes `pack`. Tensors that were not on the sender's CPU are put on `accelerator`."""
    return _TensorUnpacker(accelerator).unpack(data)


class _TensorPacker(Packer):
    def describe_other(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self._describe_tensor(value)
        if type(value) is defaultdict:
            return self.describe(dict(value))
        kind, plain = _as_plain(value)
        cls = type(value)
        if _find_class(cls.__module__, cls.__qualname__) is not cls:
            raise Unsendable(f"{cls.__qualname__}, whose class is not at the top of a module")
        return [kind, cls.__module__, cls.__qualname__, self.describe(plain)]

    def _describe_tensor(self, tensor: Tensor) -> list[Any]:
        if tensor.layout == torch.sparse_coo:
            tensor = tensor.detach().coalesce()
            return ["sparse", tensor.shape, self.describe((tensor.indices(), tensor.values()))]
        is_odd = tensor.is_nested or tensor.is_quantized or tensor.is_meta
        if tensor.layout != torch.strided or is_odd:
            raise Unsendable("tensor that is nested, quantized, compressed or on the meta device")
        self.contents.append(bytes_of(tensor).cpu().numpy())
        return ["tensor", str(tensor.dtype).removeprefix("torch."), tensor.shape, not tensor.is_cpu]


def _as_plain(value: Any) -> tuple[str, Any]:
    """Returns the kind of a container that has a class of its own, and its items."""
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return "named tuple", tuple(value)
    if isinstance(value, dict | UserDict):
        return "mapping", dict(value)
    if dataclasses.is_dataclass(type(value)):
        names = (field.name for field in dataclasses.fields(value))
        return "dataclass", {name: getattr(value, name) for name in names}
    raise Unsendable(type(value).__qualname__)


def _find_class(module: str, name: str) -> Any:
    return reduce(
        lambda owner, part: getattr(owner, part, None), name.split("."), sys.modules.get(module)
    )


class _TensorUnpacker(Unpacker):
    def __init__(self, accelerator: torch.device) -> None:
        super().__init__()
        self._accelerator = accelerator

    def read_other(self, description: Any) -> Any:
        match description:
            case ["tensor", dtype, shape, was_on_accelerator]:
                tensor = torch.empty(shape, dtype=getattr(torch, dtype), device="cpu")
                bytes_of(tensor).numpy()[:] = self.take(tensor.nbytes)
                return tensor.to(self._accelerator) if was_on_accelerator else tensor
            case ["sparse", shape, parts]:
                indices, values = self.read(parts)
                return torch.sparse_coo_tensor(indices, values, shape, check_invariants=True)
            case [kind, module, name, items]:
                return _rebuild(kind, _find_class(module, name), self.read(items), name)
        return super().read_other(description)


def _rebuild(kind: str, cls: Any, items: Any, name: str) -> Any:
    if isinstance(cls, type):
        if kind == "named tuple" and issubclass(cls, tuple):
            return tuple.__new__(cls, items)
        if kind == "mapping" and issubclass(cls, dict | UserDict):
            return cls(items)
        if kind == "dataclass" and dataclasses.is_dataclass(cls):
            instance = object.__new__(cls)
            for field, item in items.items():
                object.__setattr__(instance, field, item)
            return instance
    raise NameError(f"the class {name} is not defined in this process")
