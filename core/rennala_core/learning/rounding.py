"""bfloat16 on the wire, rounded at random so that a gradient's expectation does not move.

bfloat16 is the top half of a float32. It has float32's range, so nothing needs scaling.
"""

import numpy as np
from numpy.typing import DTypeLike

from rennala_core.arrays import Array, all_finite
from rennala_core.seeds import Purpose, rng_for

_NAN = 0x7FC0


def narrow(vector: Array, seed: int, worker: int, round: int, index: int) -> Array:
    """The bits of gradient `index`, or of a sum that starts with it. Keyed, so a run verifies."""
    with np.errstate(over="ignore"):
        single = vector.astype(np.float32)
    if not all_finite(single):
        return np.full(len(vector), _NAN, np.uint16)  # a carry could turn a NaN into a number
    raw = rng_for(seed, Purpose.ROUNDING, worker, round, index).bit_generator.random_raw
    bits = single.view(np.uint32)
    bits += raw(len(vector) // 4 + 1).view(np.uint16)[: len(vector)]
    bits >>= 16
    return bits.astype(np.uint16)


def widen(bits: Array, dtype: DTypeLike) -> Array:
    return np.left_shift(bits, 16, dtype=np.uint32).view(np.float32).astype(dtype, copy=False)
