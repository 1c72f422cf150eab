"""Saves a point as a file that `load_state_dict` accepts, and loads such a file into a module."""

from pathlib import Path

import torch
from safetensors.torch import load_file, save_file
from torch import Tensor

from rennala_core.arrays import Array, Tensors
from rennala_core.errors import InputError
from rennala_core.problems.pytorch.frozen import dense_parts, from_parts
from rennala_core.problems.pytorch.layout import Layout, to_numpy


def state_at(layout: Layout, x: Array, *, frozen: bool = True) -> dict[str, Tensor]:
    """Returns the `state_dict` that the module would have at the point `x`, as copies on the CPU.

    The module is normally left unchanged, because another thread may be evaluating it. A tied
    tensor appears under each of its names, as `load_state_dict` expects. Without `frozen`, the
    tensors that are known never to change are left out.
    """
    if not layout.shapes.keys() <= set(layout.saved_names.values()):
        # A `state_dict` hook computes some entries, so the module itself must hold the point.
        layout.load(x)
    values = layout.tensors_at(x)
    state = {}
    for key, tensor in layout.module.state_dict().items():
        if not frozen and key in layout.saved_names and layout.saved_names[key] not in values:
            continue
        # A tensor that is not in the point, such as a frozen one, comes from the module.
        value = values.get(layout.saved_names.get(key, ""), tensor)
        for name, part in dense_parts(key, value).items():
            dtype = tensor.dtype if name == key else part.dtype
            state[_plain(name)] = part.to("cpu", dtype, copy=True).contiguous()
    return state


def save(
    layout: Layout, x: Array, path: Path, metadata: dict[str, str], *, frozen: bool = True
) -> None:
    save_file(state_at(layout, x, frozen=frozen), path, metadata | {"format": "pt"})


def load(path: Path) -> Tensors:
    return {_plain(name): to_numpy(tensor) for name, tensor in load_file(path).items()}


@torch.no_grad()
def load_into(layout: Layout, path: Path) -> list[str]:
    """Copies a saved model into the module. Returns the names in the file that the module lacks.

    The file may leave out tensors that are not trained, and all but one name of a tied tensor.
    """
    saved = {_plain(name): tensor for name, tensor in load_file(path).items()}
    state = layout.module.state_dict()
    found: set[str | None] = set()
    for key, tensor in state.items():
        if (values := from_parts(_plain(key), tensor, saved)) is None:
            continue
        if values.shape != tensor.shape:
            shapes = f"{tuple(values.shape)}, and the module's has {tuple(tensor.shape)}"
            raise InputError(f"its {key!r} has shape {shapes}")
        name = layout.saved_names.get(key)
        # For an integer buffer, `fixed` holds the origin that the point counts from. Set that too.
        for target in tensor, layout.fixed.get(name or "", tensor):
            target.copy_(values)
        found.add(name)
    if missing := [name for name in layout.trained if name not in found]:
        raise InputError(
            f"lacks {len(missing)} of the module's trainable tensors, such as {missing[0]!r}; "
            f"it has {next(iter(saved), 'nothing')!r}"
        )
    known = {name for key, tensor in state.items() for name in dense_parts(_plain(key), tensor)}
    unused = sorted(saved.keys() - known)
    lacking = (n for n, _ in layout.module.named_parameters() if n not in found)
    # An extra tensor beside a missing frozen one suggests that the tensor has been renamed.
    if unused and (name := next(lacking, None)):
        raise InputError(
            f"has {unused[0]!r}, which the module lacks, and lacks the module's frozen {name!r}; "
            "if these are one tensor, rename it, and otherwise remove it from the file"
        )
    return unused


def _plain(name: str) -> str:
    """Returns a tensor's name without the prefix that `torch.compile` adds."""
    return name.replace("_orig_mod.", "")
