"""Telling whether two processes have the same rows, without sending any.

A sketch is a few weighted sums over some of the rows. It is compared with a tolerance, since two
machines may round their preprocessing differently. A part of a row that changes each time that it
is read, as an augmentation does, is left out.
"""

from typing import Any

import numpy as np

from rennala_core.arrays import Array
from rennala_core.problems.pytorch.nested import leaves
from rennala_core.problems.pytorch.seeding import seeded

_ROWS = 128
_PARTS = 8  # of a row; any more share these


def sketch(dataset: Any) -> Array:
    """For the length, and for each part of a row: a sum, and its scale."""
    first, second = _sums(dataset), _sums(dataset)
    first[first[:, 0] != second[:, 0]] = np.nan
    return np.vstack([[len(dataset), 0], first])


def _sums(dataset: Any) -> Array:
    sums = np.zeros((_PARTS, 2))
    rows = np.unique(np.linspace(0, len(dataset) - 1, _ROWS).astype(int)).tolist()
    with seeded(0):
        for row in rows:
            for part, leaf in enumerate(leaves(dataset[row])):
                values = np.nan_to_num(
                    leaf.reshape(-1)[:: 1 + leaf.size // 1024], posinf=0, neginf=0
                )
                values = values.astype(float)
                weights = np.cos(np.arange(row, row + len(values)) ** 2.0)
                sums[part % _PARTS] += values @ weights, np.linalg.norm(values)
    return sums
