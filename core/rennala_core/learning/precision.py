"""How a tensor is encoded for the wire. The worker, the server and the replay all ask here.

Rounding is random, so that a gradient's expectation does not move, and keyed, so that a run
verifies.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from rennala_core.arrays import Array, all_finite
from rennala_core.seeds import Purpose, rng_for


class Precision:
    """`precision = "full"`: tensors travel as they are. `like` is any point of the model."""

    def __init__(self, seed: int, like: Array) -> None:
        self._seed, self._size, self._dtype = seed, len(like), like.dtype

    @property
    def wire_type(self) -> np.dtype[Any]:
        return self._dtype

    @property
    def wire_size(self) -> int:
        """How many of `wire_type` make one row."""
        return self._size

    @property
    def row_bytes(self) -> int:
        return self.wire_size * self.wire_type.itemsize

    def encode(self, rows: Array, worker: int, round: int, first: int) -> Array:
        """Gradients `first`, `first` + 1, … as rows, or one row that is a sum from `first` on."""
        return rows

    def decode(self, rows: Array) -> Array:
        return rows


class Rounded(Precision, ABC):
    def encode(self, rows: Array, worker: int, round: int, first: int) -> Array:
        encoded = np.empty((len(rows), self.wire_size), self.wire_type)
        for index, (row, out) in enumerate(zip(rows, encoded, strict=True), start=first):
            self._round(row, rng_for(self._seed, Purpose.ROUNDING, worker, round, index), out)
        return encoded

    @abstractmethod
    def _round(self, row: Array, rng: np.random.Generator, out: Array) -> None: ...


class Bfloat16(Rounded):
    """The top half of a float32. It has float32's range, so nothing needs scaling."""

    @property
    def wire_type(self) -> np.dtype[Any]:
        return np.dtype(np.uint16)  # NumPy has no such type, so these are its bits

    def decode(self, rows: Array) -> Array:
        single = np.left_shift(rows, 16, dtype=np.uint32).view(np.float32)
        return single.astype(self._dtype, copy=False)

    def _round(self, row: Array, rng: np.random.Generator, out: Array) -> None:
        with np.errstate(over="ignore"):
            single = row.astype(np.float32)
        if not all_finite(single):
            out[:] = 0x7FC0  # NaN, which a carry could otherwise turn into a number
            return
        bits = single.view(np.uint32)
        bits += random_halves(rng, len(row))
        bits >>= 16
        out[:] = bits


def random_halves(rng: np.random.Generator, size: int) -> Array:
    """Uniform 16-bit integers, from the raw bits, which no update of NumPy changes."""
    return rng.bit_generator.random_raw(size // 4 + 1).view(np.uint16)[:size]


def precision_for(name: str, seed: int, like: Array) -> Precision:
    return {"full": Precision, "bfloat16": Bfloat16}[name](seed, like)
