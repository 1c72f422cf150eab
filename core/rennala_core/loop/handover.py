"""Lets `rennala launch` take over the passes of a script, in its own process and in each worker."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from rennala_core.loop.passes import Steps
from rennala_core.loop.state import ScriptState


class Sharing(ABC):
    """What `distribute` and the libraries' layers ask of the process that runs the script."""

    is_copy = False  # the script runs here only for its objects, and must save and log nothing
    follows = False  # the workers take local steps, and the trainer's loop only follows the run
    micro_batch: int | None = None  # from the command line, in place of the script's
    resumed: Path | None = None  # the library's checkpoint that `--resume` goes on from

    @abstractmethod
    def share_loop(self, state: ScriptState) -> Steps:
        """Takes over a call of `distribute`. In a worker, it never returns."""

    @abstractmethod
    def claim_trainer(self, accumulation: int, gpus: list[int]) -> int | None:
        """Returns the batches in a step of a trainer's call, or None if the call is not shared.

        `accumulation` is the script's own number of batches, and `gpus` are those that it asks for.
        """

    @abstractmethod
    def start(self, state: ScriptState) -> Steps:
        """Takes over the claimed trainer at its first batch. In a worker, it never returns."""

    @abstractmethod
    def offer_checkpoint(
        self, save: Callable[[Path], None], *, is_last: bool = False, is_early: bool = False
    ) -> None:
        """Calls `save` with an empty folder if a checkpoint for `--resume` is due.

        `is_early` says that the script has ended its own training, so nothing is left to resume.
        """


@dataclass
class Handover:
    """Under plain `python`, `sharing` is None."""

    sharing: Sharing | None = None


HANDOVER = Handover()
