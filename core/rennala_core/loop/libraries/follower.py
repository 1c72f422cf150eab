"""Has a trainer's own loop follow a run in which the workers take the steps.

At each step the loop gets the model of the round that covers that step, and its optimizer moves
nothing. Its scheduler, evaluation, callbacks, loggers and checkpoints run as usual. The loop's loss
is the run's. To give it something else to log, one batch of each round is also computed here.

Nothing that the loop changes reaches the workers. So a change that matters stops the run.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rennala_core.loop import audit
from rennala_core.loop.fed_model import FedModel
from rennala_core.loop.libraries.layer import Layer, Outline, Report
from rennala_core.loop.nests import copy_of
from rennala_core.loop.passes import Accumulation, StepInputs, StepResult
from rennala_core.loop.pieces import Piece
from rennala_core.loop.state import ScriptState, changed_names
from rennala_core.loop.trials import leaving_no_trace
from rennala_core.loop.variables import UNSET
from rennala_core.problems.pytorch.layout import Layout
from rennala_core.problems.pytorch.saving import load_into
from rennala_core.problems.scripts.training import refuse

_CHECK_EVERY = 16  # samples, once the gaps between powers of two are longer
_REMEDY = "the workers would not see that. Remove it, or leave out `adapt` and `[local]`"
_OF_THE_STEP = "trainer.current_gradient_accumulation_steps"  # which a worker sets for itself


class Follower:
    """The `Steps` of such a loop. It is given one batch at a time.

    `model_for(k)` waits for the first model that includes k steps of the script's schedule.
    """

    def __init__(
        self,
        layer: Layer,
        state: ScriptState,
        outline: Outline,
        model_for: Callable[[int], FedModel],
    ) -> None:
        assert layer.beginning is not None
        if "grad" in layer.variables().names_used:
            raise refuse("a training step that uses `.grad`", "the gradients stay in the workers")
        self._layer = layer
        self._state = state
        self._beginning = layer.beginning
        self._outline = outline
        self._layout = Layout(outline.module)
        self._model_for = model_for
        self._model: FedModel | None = None
        self._step = -1
        self._epoch = -1
        self._samples = 0
        self._norms: dict[str, float] = {}  # of the module's tensors, as they were loaded
        self._gradients: dict[Tensor, Tensor] = {}  # of the last sample, as if of a whole step
        for optimizer in layer.optimizers():
            optimizer.register_step_pre_hook(_without_gradient)

    def __call__(self, pieces: list[Piece], inputs: StepInputs) -> StepResult:
        layer = self._layer
        (piece,) = pieces
        is_sampled = layer.step != self._step and self._begin_step(piece, inputs)
        assert self._model is not None
        report = self._report
        if not is_sampled:
            report = report._replace(calls=[], counters={}, generators=None)
        if (loss := self._model.span.train_loss) is not None:
            mean = torch.tensor(loss, device=layer.device)
            report = report._replace(loss=mean / layer.batches_in_step)
        for parameter, gradient in self._gradients.items():  # for the scaler, and a logged norm
            if parameter.grad is None:
                parameter.grad = gradient.clone()
        return StepResult(torch.zeros(()), [report])

    def _begin_step(self, piece: Piece, inputs: StepInputs) -> bool:
        """Brings the module up to the step. Returns whether that has taken a new sample."""
        layer = self._layer
        self._step = layer.step
        self._check_step_sizes()
        model = self._model_for(layer.step + 1)
        layer.is_catching_up = layer.step + 1 <= model.span.before
        is_new_epoch = layer.epoch != self._epoch
        is_last = layer.step + 1 == self._outline.steps
        if model == self._model and not (is_new_epoch or is_last):
            return False
        self._check_tensors()
        self._model = model
        self._epoch = layer.epoch
        self._samples += 1
        load_into(self._layout, model.path)
        is_due = self._samples.bit_count() == 1 or self._samples % _CHECK_EVERY == 0
        if is_due or is_new_epoch or is_last:
            self._check_loss(piece, inputs)
        self._take_sample(piece, inputs)
        self._norms = self._norms_now()
        return True

    def _take_sample(self, piece: Piece, inputs: StepInputs) -> None:
        layer = self._layer
        buffers = self._layout.tail()
        with Accumulation(layer, inputs) as accumulation:
            accumulation.add(piece)
            result = accumulation.result()
        self._layout.load_tail(buffers)
        self._report: Report = result.reports[0]
        self._gradients = {
            parameter: (gradient * layer.batches_in_step).nan_to_num(0, 0, 0)
            for parameter, gradient in zip(layer.trained, result.gradients, strict=True)
            if gradient is not None
        }

    def _check_step_sizes(self) -> None:
        """Workers have their own copies of the schedulers, so nothing else may set a step size."""
        schedulers = self._layer.schedulers()
        groups = [group for each in self._layer.optimizers() for group in each.param_groups]
        at_first = self._beginning.counters
        allowed = [each.get_last_lr() for each in schedulers] or [
            [at_first[name].get("lr") for name in at_first if name.startswith("group ")]
        ]
        if schedulers != self._beginning.schedulers or [g.get("lr") for g in groups] not in allowed:
            raise refuse(f"a learning rate that the loop sets, at step {self._step:,}", _REMEDY)

    def _check_tensors(self) -> None:
        now = self._norms_now()
        for name, norm in self._norms.items():
            if now.get(name) != norm and not math.isnan(norm):
                raise refuse(f"the loop's change to `{name}`, before step {self._step:,}", _REMEDY)

    def _check_loss(self, piece: Piece, inputs: StepInputs) -> None:
        """Computes the piece as the loop would now, and as it would have when training began."""
        state, then = self._state, self._beginning
        now = state.read(module_tensors=False)
        changed = changed_names(then.variables, now) - {_OF_THE_STEP}
        changed = {name for name in changed if now[name].is_sent}
        values = {name: each.value for name, each in then.variables.items()}
        counters = piece.batch.counters | {k: v for k, v in then.counters.items() if k != "scaler"}
        in_worker = piece._replace(batch=piece.batch._replace(counters=counters))

        def differs(names: set[str], other: Piece) -> bool:
            with leaving_no_trace(state, names):
                state.write({name: copy_of(values.get(name, UNSET)) for name in names})
                theirs = audit.take_sample(state, other, inputs)
            return not audit.are_alike(theirs, ours, tolerance)

        tolerance = audit.tolerance_for(self._layer, inputs, self._layer.device.type)
        ours = audit.take_sample(state, piece, inputs)
        if differs(changed, in_worker):
            names = (f"`{name}`" for name in sorted(changed) if differs({name}, piece))
            cause = next(names, "the trainer's step, epoch or learning rate")
            raise refuse(f"a loss that depends on {cause}, which changes in training", _REMEDY)

    @torch.no_grad()
    def _norms_now(self) -> dict[str, float]:
        tensors = self._outline.module.state_dict().items()
        dense = {
            name: each
            for name, each in tensors
            if isinstance(each, Tensor) and each.is_floating_point() and not each.is_sparse
        }
        return {name: float(each.norm(dtype=torch.float64)) for name, each in dense.items()}


def _without_gradient(optimizer: Any, given: tuple[Any, ...], keys: dict[str, Any]) -> Any:
    """A hook before the optimizer's step, which then passes over every parameter."""
    closure = keys.get("closure") or next(iter(given[1:]), None)
    if closure is None:
        optimizer.zero_grad()
        return given, keys

    def closure_without_gradient() -> Any:
        loss = closure()
        optimizer.zero_grad()
        return loss

    return given[:1], keys | {"closure": closure_without_gradient}
