"""Takes the parts for local steps from a `Trainer` of `lightning` or of `pytorch_lightning`."""

from functools import wraps
from importlib import import_module
from itertools import count
from typing import Any

import torch

from rennala_core.problems.scripts.lightning_devices import keep_on_one_device
from rennala_core.problems.scripts.loaders import data_of
from rennala_core.problems.scripts.training import LossScaler, Taker, Training

# These callbacks only watch or save, which is for the script's own process to do.
_WATCHERS = ("Checkpoint", "EarlyStopping", "ProgressBar", "ModelSummary", "LearningRateMonitor")


def take_over(trainer_class: Any, taker: Taker) -> None:
    """Patches `Trainer.fit`, so that it sets up as usual and then calls the taker."""
    fit = trainer_class.fit
    package = trainer_class.__module__.removesuffix(".trainer.trainer")
    connector = import_module(trainer_class.__module__)._AcceleratorConnector
    keep_on_one_device(connector, lambda: taker if taker.take else None)

    @wraps(fit)
    def fit_by_rennala(self: Any, *args: Any, **keys: Any) -> Any:
        if not (take := taker.take):
            return fit(self, *args, **keys)
        keys.pop("ckpt_path", None)
        self.loggers = [import_module(f"{package}.loggers.logger").DummyLogger()]
        self._run_stage = lambda: take(Lightning(self, import_module(package)))
        return fit(self, *args[:4], **keys)

    trainer_class.fit = fit_by_rennala


class Lightning(Training):
    def __init__(self, trainer: Any, library: Any) -> None:
        self._trainer = trainer
        trainer.fit_loop.setup_data()
        self.module = trainer.lightning_module
        self.loader = trainer.train_dataloader
        watchers = tuple(getattr(library.callbacks, name) for name in _WATCHERS)
        trainer.callbacks = [each for each in trainer.callbacks if not isinstance(each, watchers)]
        self._in_epoch = data_of(self.loader).batches or 2**63
        self._batches = count()

    def parts(self, rounds: int, per_round: int) -> dict[str, Any]:
        trainer, model = self._trainer, self._trainer.lightning_module
        trainer.accumulate_grad_batches = per_round  # for its estimated_stepping_batches
        self._scaled = LossScaler(model, is_float16=trainer.precision == "16-mixed")
        for each in trainer.callbacks:
            each.on_train_start(trainer, model)
        model.on_train_start()
        return {"loss": self._loss, "optimizer": lambda module: module.configure_optimizers()}

    def _loss(self, model: Any, batch: Any) -> Any:
        precision = self._trainer.precision_plugin
        batch = model._on_before_batch_transfer(precision.convert_input(batch))
        model.log = _forget
        try:
            with precision.train_step_context():
                batch = model._apply_batch_transfer_handler(batch)
                loss = model.training_step(batch, next(self._batches) % self._in_epoch)
        finally:
            del model.log
        if loss is None:  # it has skipped the batch
            return torch.zeros(()), 0
        return self._scaled(loss if isinstance(loss, torch.Tensor) else loss["loss"])


def _forget(name: str, value: Any, *_: Any, **__: Any) -> None:
    """Stands for `self.log`. A metric of torchmetrics is reset, or its state could grow."""
    if hasattr(value, "compute"):
        value.reset()
