"""The array types that the packages share."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Tensors: TypeAlias = dict[str, Array]
Allocate: TypeAlias = Callable[[Array], Array]  # as np.empty_like


def frozen(array: Array) -> Array:
    """Make an array read-only, so that threads and checkpoints can share it without a copy."""
    array.flags.writeable = False
    return array


def all_finite(array: Array) -> bool:
    # A finite sum of squares settles it in one pass, with no temporary array.
    flat = array.reshape(-1)
    return math.isfinite(np.vdot(flat, flat)) or bool(np.isfinite(flat).all())
