"""Shares the passes of a `transformers.Trainer`, or of a subclass, by replacing `training_step`."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import wraps
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from rennala_core.loop.calls import Recorder, make_call
from rennala_core.loop.handover import HANDOVER, Sharing
from rennala_core.loop.libraries import counters
from rennala_core.loop.libraries.layer import (
    Batch,
    Held,
    Layer,
    Outline,
    check_version,
    overridden,
    refusal,
)
from rennala_core.loop.patching import replaced
from rennala_core.loop.variables import Variables
from rennala_core.problems.scripts.training import refuse

_OLDEST = 5, 27
_IN_A_PASS = "training_step", "compute_loss", "_prepare_inputs", "forward", "__call__"
# These belong to the loop. What a pass needs of them travels with its batch, as counters.
_OF_THE_LOOP = (
    *("state", "control", "optimizer", "lr_scheduler", "accelerator", "callback_handler"),
    *("train_dataset", "eval_dataset", "_memory_tracker"),
)


def patch(module: Any) -> None:
    train = module.Trainer.train

    @wraps(train)
    def shared_train(
        trainer: Any, resume_from_checkpoint: Any = None, *rest: Any, **keys: Any
    ) -> Any:
        sharing, args = HANDOVER.sharing, trainer.args
        gpus = list(range(args.n_gpu)) if args.device.type != "cpu" else []
        batches = sharing and sharing.claim_trainer(args.gradient_accumulation_steps, gpus)
        if not (sharing and batches):
            return train(trainer, resume_from_checkpoint, *rest, **keys)
        _check(trainer)
        checkpoint = str(sharing.resumed) if sharing.resumed else resume_from_checkpoint
        with HuggingFace(trainer, sharing).installed(batches):
            return train(trainer, None if sharing.is_copy else checkpoint, *rest, **keys)

    @wraps(integrations := module.get_reporting_integration_callbacks)
    def integrations_unless_a_copy(report_to: Any) -> Any:
        return [] if HANDOVER.sharing and HANDOVER.sharing.is_copy else integrations(report_to)

    module.Trainer.train = shared_train
    module.get_reporting_integration_callbacks = integrations_unless_a_copy


def _check(trainer: Any) -> None:
    check_version("transformers", transformers.__version__, _OLDEST)
    args = trainer.args
    for name in "deepspeed", "fsdp":
        if getattr(args, name, None):
            raise refusal(name, "each worker holds the whole model")
    if args.optim in ("lomo", "adalomo"):
        raise refusal("LOMO", "it steps inside the backward pass, which runs in the workers")
    if args.auto_find_batch_size:
        raise refusal("auto_find_batch_size", "give --micro-batch to fit a device's memory")


class HuggingFace(Layer):
    def __init__(self, trainer: Any, sharing: Sharing) -> None:
        self._trainer = trainer
        self._training_step = trainer.training_step
        self._is_optimizer_given = trainer.optimizer is not None
        self._position = 0  # of the next batch in its step
        super().__init__(sharing)
        self.has_own_autocast = trainer.args.fp16 or trainer.args.bf16
        hooks = (each.on_substep_end for each in trainer.callback_handler.callbacks)
        self.hooks = [each for each in hooks if not each.__module__.startswith("transformers.")]

    @contextmanager
    def installed(self, batches: int) -> Iterator[None]:
        trainer, args, handler = self._trainer, self._trainer.args, self._trainer.callback_handler
        after_step, end_epoch = trainer._maybe_log_save_evaluate, handler.on_epoch_end
        finish, run_epoch = trainer._finalize_training, trainer._run_epoch

        def run_epoch_unless_done(*given: Any, **keys: Any) -> None:
            """After the last checkpoint of a finished run, the trainer would take one more step."""
            if self.sharing.resumed and trainer.state.global_step >= trainer.state.max_steps:
                trainer.control.should_training_stop = True
            else:
                trainer.model.train()
                self.note_beginning()
                run_epoch(*given, **keys)

        def after_step_and_offer(*given: Any, **keys: Any) -> None:
            if not self.is_catching_up:
                after_step(*given, **keys)
                self.sharing.offer_checkpoint(self._save)

        def flush_and_end_epoch(*given: Any) -> Any:
            self.flush()  # a callback may have ended it in mid-step
            self._position = 0
            return end_epoch(*given)

        def offer_and_finish(*given: Any, **keys: Any) -> Any:
            is_early = trainer.state.global_step < trainer.state.max_steps
            is_early = is_early and trainer.control.should_training_stop
            self.sharing.offer_checkpoint(self._save, is_last=True, is_early=is_early)
            return finish(*given, **keys)

        if self.sharing.is_copy:
            own = (each for each in handler.callbacks if "integrations" not in each.__module__)
            handler.callbacks = list(own)
        with ExitStack() as patches:
            for owner, name, value in [
                (trainer, "training_step", self._hold),
                (trainer, "_maybe_log_save_evaluate", after_step_and_offer),
                (trainer, "_run_epoch", run_epoch_unless_done),
                (trainer, "_finalize_training", offer_and_finish),
                (handler, "on_epoch_end", flush_and_end_epoch),
                (args, "gradient_accumulation_steps", batches),
                # The other GPUs are for workers, and not for DataParallel.
                (args, "_n_gpu", min(args.n_gpu, 1)),
                (trainer, "_train_batch_size", args.per_device_train_batch_size),
            ]:
                patches.enter_context(replaced(owner, name, value))
            yield

    def _hold(self, model: nn.Module, inputs: Any, num_items_in_batch: Any = None) -> Tensor:
        """Stands for `training_step`. Each loss reaches the trainer in `replay`, and not here."""
        trainer = self._trainer
        model.train()
        if callable(getattr(trainer.optimizer, "train", None)):
            trainer.optimizer.train()  # a schedule-free one moves the weights
        step, batches = trainer.state.global_step, trainer.current_gradient_accumulation_steps
        arguments = {"count": num_items_in_batch, "own count": self._count(inputs)}
        self.hold(inputs, arguments, step, self._position, of=batches)
        self._position += 1
        if trainer.accelerator.sync_gradients:
            self._position = 0
            self.flush()
        self.flush_for_hooks()
        return torch.zeros_like(trainer._tr_loss)

    def networks(self) -> Mapping[str, nn.Module]:
        """Beside the model there may be a reference model, or losses with parameters."""
        found = {"model": self._trainer.model}
        for name, value in vars(self._trainer).items():
            items = value.values() if type(value) is dict else [value]
            for number, item in enumerate(items):
                if isinstance(item, nn.Module) and item not in found.values():
                    found[f"{name}_{number}" if number else name] = item
        return found

    def optimizers(self) -> list[Any]:
        optimizer = self._trainer.optimizer  # which Accelerate may have wrapped
        return [getattr(optimizer, "optimizer", optimizer)] if optimizer else []

    def schedulers(self) -> list[Any]:
        return [self._trainer.lr_scheduler]

    @property
    def epoch(self) -> int:
        return int(self._trainer.state.epoch or 0)

    def outline(self) -> Outline:
        trainer, args = self._trainer, self._trainer.args
        base = transformers.TrainerCallback
        for name in overridden(trainer, transformers.Trainer, ("_inner_training_loop",)):
            raise refuse(name, "the workers take the steps")
        for each in trainer.callback_handler.callbacks:
            if not each.__module__.startswith("transformers."):
                for name in overridden(each, base, ("on_pre_optimizer_step",)):
                    raise refuse(name, "the gradients stay in the workers")
        (optimizer,) = self.optimizers()
        hooks = optimizer._optimizer_step_pre_hooks | optimizer._optimizer_step_post_hooks
        if self._is_optimizer_given and hooks:
            raise refuse("a given optimizer's hooks", "register them in create_optimizer()")
        return Outline(
            module=trainer.model,
            loader=trainer.callback_handler.train_dataloader,
            steps=trainer.state.max_steps,
            counts_epochs=args.max_steps <= 0,
            clip=args.max_grad_norm or None,
        )

    def variables(self) -> Variables:
        trainer = self._trainer
        hidden = [getattr(trainer, name) for name in _OF_THE_LOOP]
        return Variables(self.module, {"trainer": trainer}, _IN_A_PASS, hidden)

    def places(self) -> counters.Places:
        trainer, accelerator = self._trainer, self._trainer.accelerator
        return {
            "state": vars(trainer.state),
            "control": vars(trainer.control),
            "gradients": vars(accelerator.gradient_state),
            **counters.of_optimizers(self.optimizers(), self.schedulers(), accelerator.scaler),
        }

    def recording(self, recorder: Recorder) -> AbstractContextManager[object]:
        return replaced(self._trainer, "log", recorder.stand_in("log"))

    def compute(self, batch: Batch) -> tuple[Tensor, dict[str, Any]]:
        trainer, count = self._trainer, batch.arguments["count"]
        if batch.fraction == 1:
            return self._training_step(trainer.model_wrapped, batch.data, count).detach(), {}
        # A loss may be a mean, or a total that is divided by the count of labels. If both the
        # loss and that count are multiplied by the piece's weight, either comes out right.
        weight = batch.fraction
        if count is not None and (own_count := batch.arguments["own count"]):
            weight = self._count(batch.data) / own_count
            count = count * weight
        if not weight:
            return torch.zeros((), device=self.device), {}
        backward = trainer.accelerator.backward
        with replaced(trainer.accelerator, "backward", lambda x, **k: backward(x * weight, **k)):
            loss = self._training_step(trainer.model_wrapped, batch.data, count)
        return loss.detach() * weight, {}

    def _count(self, data: Any) -> int:
        """Returns the labels that the trainer counts in a batch, or 0 if it counts none."""
        count = self._trainer._get_num_items_in_batch([data], torch.device("cpu"))
        return 0 if count is None else int(count)

    def replay(self, held: list[Held]) -> None:
        trainer = self._trainer
        for each in held:
            for call in (call for report in each.reports for call in report.calls):
                make_call(call, {"log": trainer.log}, self.module)
            assert each.loss is not None
            loss = each.loss.to(trainer._tr_loss.device)
            if trainer.args.logging_nan_inf_filter and not loss.isfinite():
                steps = 1 + trainer.state.global_step - trainer._globalstep_last_logged
                loss = trainer._tr_loss / steps
            trainer._tr_loss += loss

    def _save(self, folder: Path) -> None:
        """Has the trainer save a checkpoint there, apart from the script's own."""
        trainer = self._trainer
        trainer.store_flos()
        with (
            replaced(trainer, "state", copy.deepcopy(trainer.state)),
            replaced(trainer, "_get_output_dir", lambda trial: str(folder)),
            replaced(trainer.args, "push_to_hub", False),
            replaced(trainer.args, "save_only_model", False),
            replaced(trainer.args, "save_strategy", "no"),  # or it may take this one for the best
        ):
            trainer._save_checkpoint(trainer.model_wrapped, None)
