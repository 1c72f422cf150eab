"""Shares the passes of a Lightning `Trainer`, from `lightning` or from `pytorch_lightning`."""

import inspect
import math
import sys
from collections import UserDict, deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import wraps
from importlib import import_module
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Any

from torch import Tensor, nn

from rennala_core.loop.calls import Call, Recorder, make_call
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
from rennala_core.problems.scripts.lightning_devices import gpus_of, keep_on_one_device
from rennala_core.problems.scripts.training import refuse

_OLDEST = 2, 6
_METRICS = "callback_metrics", "logged_metrics", "progress_bar_metrics"
_BETWEEN_BATCHES = "on_train_batch_start", "on_train_batch_end", "on_before_zero_grad"
_AT_THE_GRADIENT = "on_before_backward", "on_after_backward", "on_before_optimizer_step"
_OWN_STEP = "optimizer_step", "backward", "lr_scheduler_step", "configure_gradient_clipping"


def patch(module: ModuleType) -> None:
    library = import_module(module.__name__.removesuffix(".trainer.trainer"))
    keep_on_one_device(module._AcceleratorConnector, lambda: HANDOVER.sharing)
    fit = module.Trainer.fit

    @wraps(fit)
    def shared_fit(trainer: Any, *given: Any, **keys: Any) -> Any:
        sharing = HANDOVER.sharing
        is_tuning = any(getattr(each, "_early_exit", False) for each in trainer.callbacks)
        if not sharing or is_tuning:
            return fit(trainer, *given, **keys)
        if not (
            batches := sharing.claim_trainer(trainer.accumulate_grad_batches, gpus_of(trainer))
        ):
            return fit(trainer, *given, **keys)
        call = inspect.signature(fit).bind(trainer, *given, **keys)
        call.apply_defaults()
        if sharing.is_copy or sharing.resumed:
            call.arguments["ckpt_path"] = sharing.resumed
            if "weights_only" in call.arguments:
                call.arguments["weights_only"] = False  # this launch's own file
        model = getattr(call.arguments["model"], "_orig_mod", call.arguments["model"])
        _check(library, model)
        with Lightning(library, trainer, model, sharing).installed(batches):
            return fit(*call.args, **call.kwargs)

    module.Trainer.fit = shared_fit


def _check(library: Any, model: Any) -> None:
    check_version("Lightning", library.__version__, _OLDEST)
    if not model.automatic_optimization:
        raise refusal("manual optimization", "write its loop with rennala.distribute()")
    if "dataloader_iter" in inspect.signature(model.training_step).parameters:
        raise refusal("a training_step that takes `dataloader_iter`", "let it take a batch")


class Lightning(Layer):
    def __init__(self, library: Any, trainer: Any, model: Any, sharing: Sharing) -> None:
        self._library = library
        self._call = import_module(f"{library.__name__}.trainer.call")
        self._trainer = trainer
        self._model = model
        self._epoch = trainer.fit_loop.epoch_loop
        self._optimization = self._epoch.automatic_optimization
        self._until_first_batch = ExitStack()
        super().__init__(sharing)
        self.has_own_autocast = "16" in str(trainer.precision)

    @contextmanager
    def installed(self, batches: int) -> Iterator[None]:
        trainer, fit, epoch = self._trainer, self._trainer.fit_loop, self._epoch
        if self.sharing.is_copy:  # so that loggers and callbacks write nothing as they set up
            setting_up = self._until_first_batch.enter_context
            setting_up(replaced(self._library.utilities.rank_zero_only, "rank", 1))
            setting_up(replaced(type(trainer.strategy), "is_global_zero", False))
        with ExitStack() as patches:
            for owner, name, value in [
                (self._optimization, "run", self._run_batch),
                *((type(trainer), name, self._metrics_after_flush(name)) for name in _METRICS),
                (epoch.val_loop, "run", self._after_flush(epoch.val_loop.run)),
                (epoch, "on_run_start", self._skipping_done_batches(epoch.on_run_start)),
                (epoch, "on_advance_end", self._then_offer(epoch.on_advance_end, in_epoch=True)),
                (fit, "on_advance_end", self._then_offer(self._after_flush(fit.on_advance_end))),
                (fit, "on_run_end", self._after_last_offer(fit.on_run_end)),
                (fit, "on_advance_start", self._after_noting_beginning(fit.on_advance_start)),
                self._accumulation(batches),
                *self._quiet_while_catching_up(),
            ]:
                patches.enter_context(replaced(owner, name, value))
            yield

    def _accumulation(self, batches: int) -> tuple[object, str, object]:
        """A callback that schedules the accumulation insists that the trainer's is 1."""
        for each in self._trainer.callbacks:
            if isinstance(each, self._library.callbacks.GradientAccumulationScheduler):
                return each, "scheduling", {k: n * batches for k, n in each.scheduling.items()}
        return self._trainer, "accumulate_grad_batches", batches

    def _quiet_while_catching_up(self) -> Iterator[tuple[object, str, object]]:
        """Yields the patches that skip validation, and whatever acts on its results."""
        wants = self._epoch._should_check_val_fx
        yield self._epoch, "_should_check_val_fx", lambda *a: not self.is_catching_up and wants(*a)
        for each in self._trainer.callbacks:
            for name in "_should_skip_check", "_should_skip_saving_checkpoint":
                if skips := getattr(each, name, None):
                    yield each, name, lambda t, skips=skips: self.is_catching_up or skips(t)

    def _run_batch(self, optimizer: Any, batch_idx: int, kwargs: dict[str, Any]) -> Any:
        """Stands for the optimization loop's `run`, and returns the batch's outputs."""
        trainer, optimization = self._trainer, self._optimization
        self._until_first_batch.close()
        self.hooks = self._users_hooks(*_BETWEEN_BATCHES)
        self.start(trainer.global_step)
        position = batch_idx % trainer.accumulate_grad_batches
        is_last = not self._epoch._should_accumulate()
        zero_grad = optimization._make_zero_grad_fn(batch_idx, optimizer)
        data, *index = kwargs.values()
        outputs = _Outputs(self.flush)
        if position == 0:
            self.flush()  # Lightning takes no step if the loader's last batch was None

        def closure() -> Tensor | None:
            step, batches = trainer.global_step, trainer.accumulate_grad_batches
            outputs.held = self.hold(data, {"index": index}, step, position, of=batches)
            if zero_grad:
                zero_grad()
            if is_last or optimization._skip_backward:  # which accumulates a whole epoch
                self.flush()
            self.flush_for_hooks()
            return outputs.held.loss

        if not is_last:
            closure()
            return outputs
        optimization._optimizer_step(batch_idx, closure)
        return outputs.data

    def flush(self) -> None:
        """The trainer may have gone on to validate, and then keeps other results."""
        training = self._library.trainer.states.RunningStage.TRAINING
        with replaced(self._trainer.state, "stage", training):
            super().flush()

    def _metrics_after_flush(self, name: str) -> property:
        """The user's code must see those of the held batches. Lightning's own can do without."""

        def metrics(trainer: Any) -> Any:
            if (
                not sys._getframe(1)
                .f_globals.get("__name__", "")
                .startswith(self._library.__name__)
            ):
                self.flush()
            return getattr(trainer._logger_connector, name)

        return property(metrics)

    def networks(self) -> Mapping[str, nn.Module]:
        return {"model": self._model}

    def optimizers(self) -> list[Any]:
        return list(self._trainer.optimizers)

    def schedulers(self) -> list[Any]:
        return [each.scheduler for each in self._trainer.lr_scheduler_configs]

    @property
    def epoch(self) -> int:
        return int(self._trainer.current_epoch)

    def outline(self) -> Outline:
        trainer, library = self._trainer, self._library
        for name in overridden(self._model, library.LightningModule, _OWN_STEP):
            raise refuse(name, "the workers take the steps")
        for hook in self._users_hooks(*_AT_THE_GRADIENT):
            raise refuse(hook.__qualname__, "the gradients stay in the workers")
        if trainer.gradient_clip_val and trainer.gradient_clip_algorithm == "value":
            raise refuse('gradient_clip_algorithm="value"', "only the norm is clipped")
        scheduled = library.callbacks.GradientAccumulationScheduler
        if any(isinstance(each, scheduled) for each in trainer.callbacks):
            raise refuse(scheduled.__name__, "give accumulate_grad_batches")
        if isinstance(trainer.train_dataloader, list | tuple | dict):
            raise refuse("several training loaders", "join their data sets in one")
        if trainer.reload_dataloaders_every_n_epochs:
            raise refuse("reload_dataloaders_every_n_epochs", "each worker loads its data once")
        if trainer.limit_train_batches != 1.0:
            raise refuse("limit_train_batches", "give max_steps, or a Subset of the rows")
        steps = trainer.estimated_stepping_batches
        return Outline(
            module=self._model,
            loader=trainer.train_dataloader,
            steps=steps if steps > 0 else math.inf,
            counts_epochs=steps != trainer.max_steps,
            clip=trainer.gradient_clip_val or None,
        )

    def variables(self) -> Variables:
        trainer = self._trainer
        roots = {"datamodule": getattr(trainer, "datamodule", None)}
        return Variables(
            self.module,
            roots,
            ("training_step", "backward", "forward", "__call__"),
            hidden=[trainer],
        )

    def places(self) -> counters.Places:
        trainer, epoch, optimization = self._trainer, self._epoch, self._optimization
        progress = {
            "epochs": trainer.fit_loop.epoch_progress,
            "batches": epoch.batch_progress,
            "steps": optimization.optim_progress.optimizer.step,
        }
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        return {
            **{f"{name} in all": vars(each.total) for name, each in progress.items()},
            **{f"{name} now": vars(each.current) for name, each in progress.items()},
            "last batch": vars(epoch.batch_progress),
            "trainer": vars(trainer),
            "fit": vars(trainer.fit_loop),
            "epoch": vars(epoch),
            "optimization": vars(optimization),
            "logging": vars(trainer._logger_connector),
            "metrics": trainer._logger_connector._callback_metrics,
            "hparams": self._model.hparams if isinstance(self._model.hparams, dict) else {},
            **counters.of_optimizers(self.optimizers(), self.schedulers(), scaler),
        }

    @contextmanager
    def recording(self, recorder: Recorder) -> Iterator[None]:
        loggers = [recorder.stand_in(str(n), each) for n, each in enumerate(self._trainer.loggers)]
        with (
            replaced(self._model, "log", recorder.stand_in("log")),
            replaced(self._model, "print", recorder.stand_in("print")),
            replaced(self._trainer, "_loggers", loggers),
        ):
            yield

    def compute(self, batch: Batch) -> tuple[Tensor | None, dict[str, Any]]:
        trainer, model, precision = self._trainer, self._model, self._trainer.precision_plugin
        arguments = batch.data, *batch.arguments["index"]
        returned = self._call._call_strategy_hook(trainer, "training_step", *arguments)
        divisor = trainer.accumulate_grad_batches / batch.fraction
        result = self._optimization.output_result_cls.from_training_step_output(returned, divisor)
        if result.closure_loss is not None and not self._optimization._skip_backward:
            precision.backward(self._scaled(result.closure_loss), model, trainer.optimizers[0])
        return result.loss, result.extra

    def replay(self, held: list[Held]) -> None:
        trainer, connector = self._trainer, self._trainer._logger_connector
        results = self._epoch._results
        batch_now, size_now = results.batch, results.batch_size
        for each in held:
            batch: Batch = each.piece.batch
            results.batch, results.batch_size = batch.data, None
            is_first = batch.counters["logging"]["_first_loop_iter"]
            with replaced(connector, "_first_loop_iter", is_first):
                self._log_again([call for report in each.reports for call in report.calls])
                if each.loss is not None and not self._optimization._skip_backward:
                    trainer.precision_plugin.pre_backward(each.loss, self._model)  # only its hooks
                    self._after_backward(each.loss, is_shared=len(held) > 1)
        results.batch, results.batch_size = batch_now, size_now
        connector._callback_metrics.update(connector.metrics["callback"])

    def _log_again(self, calls: list[Call]) -> None:
        targets = {str(number): logger for number, logger in enumerate(self._trainer.loggers)}
        targets |= {"log": self._model.log, "print": self._model.print}
        with replaced(self._model, "_current_fx_name", "training_step"):
            for call in calls:
                make_call(call, targets, self.module)

    def _after_backward(self, loss: Tensor, *, is_shared: bool) -> None:
        """The hooks see the gradient of all the held batches, and so must leave it as it is."""

        def norms() -> list[float]:
            gradients = (each.grad for each in self.trained if each.grad is not None)
            return [float(each.norm().nan_to_num()) for each in gradients]

        is_checked = is_shared and self.is_checked_step and self._users_hooks("on_after_backward")
        before = norms() if is_checked else None
        self._trainer.precision_plugin.post_backward(loss, self._model)
        if is_checked and norms() != before:
            raise refusal(
                "an on_after_backward that changes the gradient",
                "a step's batches go backward side by side. Do it in on_before_optimizer_step",
            )

    def _scaled(self, loss: Tensor) -> Tensor:
        scaler = getattr(self._trainer.precision_plugin, "scaler", None)
        return scaler.scale(loss) if scaler else loss

    def _users_hooks(self, *names: str) -> list[Any]:
        hooks = (
            getattr(o, name) for o in (self._model, *self._trainer.callbacks) for name in names
        )
        ours = self._library.__name__
        return [each for each in hooks if not getattr(each, "__module__", "").startswith(ours)]

    # Wrappers for the methods of Lightning's loops

    def _after_flush(self, method: Callable[..., Any]) -> Callable[..., Any]:
        def wrapped(*given: Any) -> Any:
            self.flush()
            return method(*given)

        return wrapped

    def _after_noting_beginning(self, method: Callable[[], None]) -> Callable[[], None]:
        def wrapped() -> None:
            self.note_beginning()
            method()

        return wrapped

    def _then_offer(self, method: Callable[..., Any], *, in_epoch: bool = False) -> Any:
        def wrapped(*given: Any) -> None:
            method(*given)
            epoch = self._epoch
            if in_epoch and (epoch._should_accumulate() or epoch._num_ready_batches_reached()):
                return
            if not self.is_catching_up:
                self.sharing.offer_checkpoint(self._save)

        return wrapped

    def _after_last_offer(self, method: Callable[[], None]) -> Callable[[], None]:
        def wrapped() -> None:
            self.sharing.offer_checkpoint(
                self._save, is_last=True, is_early=self._trainer.should_stop
            )
            method()

        return wrapped

    def _skipping_done_batches(self, method: Callable[[Any], None]) -> Callable[[Any], None]:
        """Lightning would give an epoch that it resumes half-way its first batches again."""

        def wrapped(fetcher: Any) -> None:
            loaders = self._trainer.fit_loop._combined_loader.flattened
            keeps_its_place = any(hasattr(each, "load_state_dict") for each in loaders)
            if self.sharing.resumed and not keeps_its_place:
                deque(islice(fetcher, self._epoch.batch_progress.current.ready), maxlen=0)
                fetcher.fetched -= self._epoch.batch_progress.current.ready  # it adds them again
            method(fetcher)

        return wrapped

    def _save(self, folder: Path) -> None:
        self._trainer.save_checkpoint(folder / "lightning.ckpt", weights_only=False)


class _Outputs(UserDict[str, Any], dict[str, Any]):  # type: ignore[misc]
    """The outputs of a batch that is still held. Reading them has it computed."""

    held: Held

    def __init__(self, flush: Callable[[], None]) -> None:
        self._flush = flush

    @property
    def data(self) -> dict[str, Any]:  # type: ignore[override]
        self._flush()
        reports = self.held.reports if hasattr(self, "held") else []
        if not reports or self.held.loss is None:
            return {}
        if len(reports) > 1 and reports[0].extras:
            raise refusal("--micro-batch", "a hook reads what training_step returns for a batch")
        return {"loss": self.held.loss, **reports[0].extras}
