"""What the rest of the code asks of a problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from safetensors.numpy import load_file, save_file

from rennala_core.arrays import Array, Tensors


class Constant(NamedTuple):
    """A constant of the theory. An estimate, unlike an exact value or a bound, may be too low."""

    value: float
    estimated: bool = False


class Interrupted(BaseException):
    """Unwinds a cancelled gradient. Not an Exception, so that no model's code swallows it."""


class Problem(ABC):
    # A point may end in entries that are not trained: running statistics, and then counters.
    # In their place a gradient holds the change that computing it made to them.
    statistics = 0
    counters = 0

    @abstractmethod
    def initial_point(self) -> Array: ...

    @abstractmethod
    def gradient(self, x: Array, rng: np.random.Generator) -> Array:
        """A new array with the shape and type of `x`, which the caller may overwrite."""

    def evaluate(self, x: Array) -> dict[str, float]:
        return {}

    def export(self, x: Array) -> Tensors:
        """The tensors of model.safetensors."""
        return {"x": x}

    def common_share(self) -> Tensors:
        """What the server's problem sends to every worker's, once."""
        return {}

    def save(self, x: Array, path: Path, metadata: dict[str, str]) -> None:
        save_file(self.export(x), path, metadata or None)

    def load(self, path: Path) -> Tensors:
        """What `export` returned for the point that was saved."""
        return load_file(path)

    def constant(self, name: str) -> Constant | None:
        """One of the constants that `[theory]` needs, if it can be worked out."""
        return None

    def interrupt_when(self, cancelled: Callable[[], bool]) -> None:  # noqa: B027
        """A problem that can stop part-way polls `cancelled`, and raises `Interrupted`."""
