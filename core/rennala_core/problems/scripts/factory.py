"""Presents a training script as a PyTorch factory."""

from contextlib import nullcontext
from pathlib import Path
from typing import Any

from rennala_core.problems.pytorch.seeding import seeded
from rennala_core.problems.scripts.loaders import data_of, whole_batches_of
from rennala_core.problems.scripts.running import training_of


class ScriptFactory:
    """Runs a script up to its call to train, and returns the trainer's parts as a factory would.

    `rennala launch` supplies the arguments through the problem's `args`. `rounds` is the length of
    the script's schedule, and `seed` is the one with which the script's own process began.
    """

    is_script = True

    def __init__(self, path: Path) -> None:
        self._path = path

    def __call__(
        self,
        worker: int | None,
        workers: int,
        argv: list[str],
        rounds: int,
        per_round: int,
        seed: int | None = None,
        whole_batches: bool = False,
        **_: Any,
    ) -> dict[str, Any]:
        with nullcontext() if seed is None else seeded(seed):
            training = training_of(self._path, argv)
        data = whole_batches_of(training.loader) if whole_batches else data_of(training.loader)
        own = training.parts(rounds, per_round)
        return {"module": training.module, **data.parts(worker, workers), **own}
