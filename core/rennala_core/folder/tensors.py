"""Saves and loads a run's tensors: the checkpoint, and the starting point.

A checkpoint has up to three vectors of the model's size, beside the optimizer's state:

    x       the exact parameters, which the optimizer steps
    point   where workers take the next gradients, if that is not x, as after a lossy codec
    mean    the mean of every earlier x, if the method averages them

A model's `result`, which a run evaluates and saves, is its mean if it has one, and otherwise x.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from rennala_core.arrays import Array, Tensors
from rennala_core.errors import InputError
from rennala_core.folder import files
from rennala_core.learning.model import Model
from rennala_core.problems.stream_position import Position
from rennala_core.problems.task import Start

# Prefixes of the tensors' names in a file.
_STATE = "state."
_FROZEN = "frozen."
_POSITION = "position."  # how far a worker has read its stream of batches
_UNSCORED = "unscored."
_STREAM_STATE = "stream."  # format 3 kept only this part of a position


class Unscored(NamedTuple):
    """A model whose evaluation has not returned. A checkpoint keeps it for a resume to evaluate."""

    round: int
    time: float
    x: Array


class Checkpoint(NamedTuple):
    """What a run resumes from. `time` is in seconds on the run's clock."""

    model: Model
    time: float
    unscored: list[Unscored]


def save_tensors(path: Path, tensors: Tensors, metadata: dict[str, str] | None = None) -> None:
    contiguous = {
        name: tensor if tensor.flags.c_contiguous else tensor.copy()
        for name, tensor in tensors.items()
    }
    files.replace(path, lambda partial: save_file(contiguous, partial, metadata))


def load_tensors(path: Path, *, only_metadata: bool = False) -> tuple[Tensors, dict[str, str]]:
    """Returns a file's tensors and its metadata. Raises InputError if it cannot be read."""
    try:
        with safe_open(path, framework="numpy") as file:
            names = [] if only_metadata else file.keys()
            return {name: file.get_tensor(name) for name in names}, file.metadata() or {}
    except (OSError, SafetensorError) as error:
        raise InputError(f"{path}: is missing or damaged: {error}") from None


def save_checkpoint(
    folder: Path, model: Model, time: float, unscored: Sequence[Unscored] = ()
) -> None:
    """Replaces the folder's checkpoint. `model` must be a snapshot, with its optimizer's state."""
    tensors = {"x": model.x} | {_STATE + name: value for name, value in model.state.items()}
    if model.point is not model.x:
        tensors["point"] = model.point
    if model.mean is not None:
        tensors["mean"] = model.mean
    if model.algorithm is not None:
        tensors["algorithm"] = model.algorithm
    for worker, position in model.positions.items():
        tensors[f"{_POSITION}{worker}"] = np.frombuffer(position, np.uint8)
    metadata = {"format": str(files.FORMAT), "round": str(model.rounds), "time": repr(time)}
    if unscored:
        metadata["unscored"] = json.dumps([(each.round, each.time) for each in unscored])
        # The checkpoint's own model is not stored twice.
        tensors |= {f"{_UNSCORED}{u.round}": u.x for u in unscored if u.round != model.rounds}
    save_tensors(folder / files.CHECKPOINT, tensors, metadata)


def load_checkpoint(folder: Path) -> Checkpoint:
    tensors, metadata = load_tensors(folder / files.CHECKPOINT)
    files.check_format(metadata.get("format"), folder / files.CHECKPOINT)
    try:
        x = tensors["x"]
        rounds = int(metadata["round"])
        state = _under(_STATE, tensors)
        positions = {int(w): each.tobytes() for w, each in _under(_POSITION, tensors).items()}
        for worker, each in _under(_STREAM_STATE, tensors).items():
            # Format 3 did not store `number`, the count of batches read. Any count but 0 makes the
            # worker load the state, where 0 would mean the start of the stream.
            positions[int(worker)] = Position(number=1, state=each.tobytes()).to_bytes()
        model = Model(rounds, x, tensors.get("point", x), state, tensors.get("mean"), positions)
        model = model._replace(algorithm=tensors.get("algorithm"))
        unscored = [
            Unscored(
                round, time, model.result if round == rounds else tensors[f"{_UNSCORED}{round}"]
            )
            for round, time in json.loads(metadata.get("unscored", "[]"))
        ]
        return Checkpoint(model, float(metadata["time"]), unscored)
    except (KeyError, ValueError, TypeError):
        raise InputError(f"{folder / files.CHECKPOINT}: is not a run's checkpoint") from None


def save_start(folder: Path, start: Start) -> None:
    tensors = {"x": start.x} | {_FROZEN + name: value for name, value in start.frozen.items()}
    save_tensors(folder / files.START, tensors, start.provenance or None)


def load_start(folder: Path) -> Start:
    tensors, provenance = load_tensors(folder / files.START)
    return Start(tensors["x"], _under(_FROZEN, tensors), provenance)


def load_provenance(folder: Path) -> dict[str, str]:
    """Returns what the run stored about its problem with x⁰, without loading any tensor."""
    _, provenance = load_tensors(folder / files.START, only_metadata=True)
    return provenance


def _under(prefix: str, tensors: Tensors) -> Tensors:
    """Returns the tensors whose names have the prefix, with the prefix removed."""
    return {name.removeprefix(prefix): t for name, t in tensors.items() if name.startswith(prefix)}
