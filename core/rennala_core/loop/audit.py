"""Checks that a worker computes what the script's own process would.

No list of what to send to a worker is complete, since a loss may read a file, an environment
variable or the clock. So we check the outcome. Now and then both processes take a *sample*: the
loss and the gradient's norm for the same piece. If the two samples differ, the run stops.

The script's process also watches its own sample for things that no worker could do for it.
"""

import math
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from rennala_core.errors import InputError, WrongResult
from rennala_core.loop.passes import Passes, ShareSum, StepInputs
from rennala_core.loop.patching import replaced
from rennala_core.loop.pieces import Piece
from rennala_core.loop.state import ScriptState
from rennala_core.loop.trials import leaving_no_trace, try_piece
from rennala_core.problems.pytorch.module_checks import graph_leaves

# How far two samples may differ, as a fraction.
_EXACT = 1e-4  # in single or double precision on CPUs, where only the order of additions differs
_ON_ACCELERATORS = 1e-2  # whose matrix products may keep only ten bits
_HALF = 5e-2


class Sample(NamedTuple):
    loss: float
    gradient_norm: float


def take_sample(
    state: ScriptState,
    piece: Piece,
    inputs: StepInputs,
    written: Collection[str] = (),
    *,
    in_eval_mode: bool = False,
) -> Sample:
    """Takes the piece forward and backward once more, and leaves no trace.

    `written` are the variables that the loss is known to write. Different types of device draw
    different random numbers, so they are compared `in_eval_mode`.
    """
    mode = _eval_mode(state.passes.module) if in_eval_mode else nullcontext()
    with leaving_no_trace(state, written), mode:
        return _sample_of(try_piece(state.passes, piece, inputs))


def check_module(module: nn.Module) -> None:
    """Raises InputError if the module's parameters need something that no worker can give them."""
    for name, parameter in module.named_parameters():
        if nn.parameter.is_lazy(parameter):
            raise InputError(
                f"the parameter {name} has no shape yet; pass one batch through the module "
                "before distribute()"
            )


def check_loss(
    state: ScriptState, piece: Piece, inputs: StepInputs, written: Collection[str] = ()
) -> tuple[Sample, set[str]]:
    """Takes a sample, and raises InputError if the loss trains something outside the module.

    Also returns the variables that the loss has written, beyond those in `written`.
    """
    inspect = partial(_refuse_outside_parameters, state)
    with leaving_no_trace(state, written) as snapshot:
        return _sample_of(try_piece(state.passes, piece, inputs, inspect)), snapshot.changed()


def compare(worker: int, step: int, theirs: Sample, ours: Sample, tolerance: float) -> None:
    """Raises WrongResult if a worker's sample differs from that of the script's process."""
    if are_alike(theirs, ours, tolerance):
        return
    if not _are_close(theirs.loss, ours.loss, tolerance):
        found = f"a loss of {theirs.loss:.7g} for a piece whose loss is {ours.loss:.7g}"
        look_for = (
            "something that the loss reads and that differs between the processes: an environment "
            "variable (send it with --env), a file, a network that is not part of the module, or "
            "an object that the loop changes (keep its value in an attribute of the module). An "
            "autocast block around the whole loop has this effect too, because it keeps stale "
            "copies of the weights"
        )
    else:
        found = (
            f"the same loss, but a gradient of norm {theirs.gradient_norm:.5g} where it is "
            f"{ours.gradient_norm:.5g}"
        )
        look_for = (
            "a hook that is registered once training has begun, or a tensor that the loop "
            "computes from the parameters and that the loss reads (compute it in the loss)"
        )
    raise WrongResult(
        f"at step {step:,}, worker {worker} got {found} in the script's process, so it would "
        f"train another model. Look for {look_for}"
    )


def are_alike(one: Sample, other: Sample, tolerance: float) -> bool:
    return _are_close(one.loss, other.loss, tolerance) and (
        _overflowed(one, other)
        or _are_close(one.gradient_norm, other.gradient_norm, 10 * tolerance)
    )


def tolerance_for(passes: Passes, inputs: StepInputs, worker_device: str) -> float:
    """Returns how far the samples of this process and of a worker may differ, as a fraction."""
    has_autocast = (
        inputs.autocast_on_cpu or inputs.autocast_on_accelerator or passes.has_own_autocast
    )
    if has_autocast or any(each.element_size() < 4 for each in passes.module.parameters()):
        return _HALF
    return _EXACT if worker_device == passes.device.type == "cpu" else _ON_ACCELERATORS


def _sample_of(result: ShareSum) -> Sample:
    norms = [_norm(each).to(result.loss.device) for each in result.gradients if each is not None]
    return Sample(float(result.loss), float(torch.stack(norms).norm()) if norms else 0.0)


def _norm(gradient: Tensor) -> Tensor:
    values = gradient.coalesce().values() if gradient.is_sparse else gradient
    norm: Tensor = torch.linalg.vector_norm(values.float() if values.element_size() < 4 else values)
    return norm.float()


@contextmanager
def _eval_mode(module: nn.Module) -> Iterator[None]:
    """Holds the module in eval mode, even if the loss calls `train()`.

    cuDNN's recurrent layers have no backward pass in eval mode, so only their dropout is off.
    """
    with ExitStack() as undo:
        for layer in module.modules():
            change: tuple[str, Any] = "training", False
            if isinstance(layer, nn.RNNBase):
                change = "dropout", 0.0
            undo.enter_context(replaced(layer, *change))
            undo.enter_context(replaced(layer, "train", lambda mode=True, same=layer: same))
        yield


def _refuse_outside_parameters(state: ScriptState, loss: Tensor) -> None:
    """Raises InputError if the loss gives a gradient to a tensor that the module does not have."""
    passes = state.passes
    inside, names = set(map(id, passes.module.parameters())), state.tensor_names()
    for leaf in graph_leaves(loss):
        if id(leaf) not in inside and (isinstance(leaf, nn.Parameter) or id(leaf) in names):
            which = (
                f"`{names[id(leaf)]}`"
                if id(leaf) in names
                else f"a parameter of shape {tuple(leaf.shape)}"
            )
            raise InputError(
                f"{passes.name} uses {which}, which is not part of the module given to "
                "distribute(), so workers would not follow its changes or return its gradient. "
                "Give distribute() an nn.ModuleList of all the networks"
            )


def _are_close(one: float, other: float, tolerance: float) -> bool:
    both_nan = math.isnan(one) and math.isnan(other)
    return both_nan or math.isclose(one, other, rel_tol=tolerance, abs_tol=tolerance / 100)


def _overflowed(*samples: Sample) -> bool:
    """A scaled gradient may overflow on one machine and only nearly so on another."""
    return not all(math.isfinite(each.gradient_norm) for each in samples)
