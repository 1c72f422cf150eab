"""A round's model, as a script's loop that follows the run is given it."""

from pathlib import Path
from typing import NamedTuple


class Span(NamedTuple):
    """The steps that a model stands for: the nominal rounds done before its round, and after."""

    before: float
    done: float
    train_loss: float | None


class FedModel(NamedTuple):
    path: Path
    span: Span
