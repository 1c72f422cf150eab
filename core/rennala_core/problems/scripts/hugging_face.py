"""Takes the parts for local steps from a `transformers.Trainer`, or from a subclass of it."""

import copy
from functools import wraps
from typing import Any

from torch import Tensor, nn

from rennala_core.problems.pytorch.nested import moved
from rennala_core.problems.scripts.training import LossScaler, Taker, Training, refuse


def take_over(trainer_class: Any, taker: Taker) -> None:
    """Patches `Trainer.train`, so that it prepares the model as usual and then calls the taker."""
    train = trainer_class.train

    @wraps(train)
    def train_by_rennala(
        self: Any, resume_from_checkpoint: Any = None, *args: Any, **keys: Any
    ) -> Any:
        if not (take := taker.take):
            return train(self, resume_from_checkpoint, *args, **keys)
        self._inner_training_loop = lambda *_, **__: take(HuggingFace(self))
        return train(self, None, *args, **keys)

    trainer_class.train = train_by_rennala


class HuggingFace(Training):
    def __init__(self, trainer: Any) -> None:
        self._trainer = trainer
        trainer.args._n_gpu = min(trainer.args.n_gpu, 1)
        trainer._train_batch_size = trainer.args.per_device_train_batch_size
        self.module = trainer.model
        self.loader = trainer.get_train_dataloader()
        self._losses: list[Tensor] = []  # that the training step has tried to take backward

    def parts(self, rounds: int, per_round: int) -> dict[str, Any]:
        trainer, handler = self._trainer, self._trainer.callback_handler
        given = trainer.optimizer, trainer.lr_scheduler
        handler.callbacks = [
            each for each in handler.callbacks if not each.__module__.startswith("transformers.")
        ]
        trainer.state.max_steps = rounds
        trainer.control = handler.on_train_begin(trainer.args, trainer.state, trainer.control)
        handler.callbacks = []
        trainer.current_gradient_accumulation_steps = 1
        trainer.accelerator.backward = lambda loss, **_: self._losses.append(loss)
        trainer._prepare_input = lambda data: moved(data, next(self.module.parameters()).device)
        self._scaled = LossScaler(self.module, is_float16=trainer.args.fp16)
        self.module.train()

        def optimizer(_: nn.Module) -> Any:
            """Builds a new optimizer on each call, since a worker may need to start afresh."""
            same = {id(parameter): parameter for parameter in self.module.parameters()}
            trainer.optimizer, trainer.lr_scheduler = copy.deepcopy(given, same)
            trainer.create_optimizer_and_scheduler(rounds)
            schedule = {"scheduler": trainer.lr_scheduler, "interval": "step"}
            return {"optimizer": trainer.optimizer, "lr_scheduler": schedule}

        return {"loss": self._loss, "optimizer": optimizer}

    def _loss(self, module: nn.Module, batch: Any) -> Any:
        trainer, device = self._trainer, next(module.parameters()).device
        count = trainer._get_num_items_in_batch([batch], device)
        self._losses.clear()
        trainer.state.log_history.clear()
        with trainer.accelerator.autocast():
            if not module.training:
                self._losses.append(trainer.compute_loss(module, batch, num_items_in_batch=count))
            else:
                trainer.training_step(module, batch, count)
        if len(self._losses) != 1:
            raise refuse("training_step", "it must call self.accelerator.backward once")
        mean = self._losses.pop()
        return self._scaled(mean) if count is None else (self._scaled(mean, count) * count, count)
