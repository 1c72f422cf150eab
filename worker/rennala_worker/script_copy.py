"""Runs a script in a worker, as far as the point where its training needs workers."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import torch

from rennala_core.arrays import Array
from rennala_core.errors import InputError
from rennala_core.loop.handover import HANDOVER, Sharing
from rennala_core.loop.libraries import patch_libraries
from rennala_core.loop.spared_files import existing_files_spared
from rennala_core.loop.state import ScriptState
from rennala_core.problems.base import Problem
from rennala_core.problems.pytorch.devices import make_current
from rennala_core.problems.pytorch.seeding import seeded
from rennala_core.problems.scripts.running import run_script, run_until_held


def keep_one_gpu(local_rank: Callable[[int], int]) -> None:
    """Hides all of this host's GPUs but one, which the script will then know as its `cuda:0`."""
    if (count := torch.cuda.device_count()) > 1:  # this does not initialise CUDA
        visible = os.environ.get("CUDA_VISIBLE_DEVICES", ",".join(map(str, range(count))))
        os.environ["CUDA_VISIBLE_DEVICES"] = visible.split(",")[local_rank(count) % count]


class ScriptCopy(Problem):
    """The module and the loss that this process's run of the script has made."""

    def __init__(self, state: ScriptState) -> None:
        self.passes = state.passes
        self.state = state
        self.device = state.passes.device.type
        self.threads = torch.get_num_threads()

    def own_process(self) -> None:
        make_current(self.passes.device)

    def initial_point(self) -> NoReturn:
        raise InputError("only the script's own process has the model")

    def gradient(self, x: Array, rng: np.random.Generator) -> NoReturn:
        raise InputError("only the script's own process has the batches")


def copy_of_script(
    path: Path, argv: list[str], seed: int, batches: int | None, micro_batch: int | None
) -> ScriptCopy:
    """`batches` are those in a step of the script's trainer, or None if it calls `distribute`."""
    awaited = "its trainer's first batch" if batches else "distribute()"

    def run(hold: Callable[[ScriptState], None]) -> None:
        HANDOVER.sharing = _Holding(hold, batches)
        patch_libraries()
        with existing_files_spared(), seeded(seed):  # seeded as in the script's own process
            run_script(path, argv)

    try:
        state = run_until_held(path, awaited, run)
    except InputError as error:
        raise InputError(
            f"{error}\nEach worker runs the script again as far as {awaited}, so move what may "
            "happen only once below that call"
        ) from None
    state.passes.micro_batch = micro_batch
    return ScriptCopy(state)


class _Holding(Sharing):
    """Stops the script's thread for good, and leaves its objects to the worker."""

    is_copy = True

    def __init__(self, hold: Callable[[ScriptState], Any], batches: int | None) -> None:
        self._hold = hold
        self._batches = batches

    def share_loop(self, state: ScriptState) -> Any:
        return self._hold(state)

    def claim_trainer(self, accumulation: int, gpus: list[int]) -> int | None:
        return self._batches

    def start(self, state: ScriptState) -> Any:
        return self._hold(state)

    def offer_checkpoint(
        self, save: Callable[[Path], None], *, is_last: bool = False, is_early: bool = False
    ) -> None:
        """A copy gets this far only if it has no batch, and must not run the lines that follow."""
        raise InputError("the script's trainer has no batch to train on in this process")
