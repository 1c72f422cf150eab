"""Derives every random generator in a run from the run's seed and a key for its purpose.

No draw depends on the order of other draws, so any process can repeat any of them.
"""

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    """What a generator is for. Never renumber these, because stored runs depend on the values."""

    POWER = 1
    HOLDOUT = 2
    SHARDS = 3
    CHAOS = 4
    JITTER = 5
    EVALUATION = 6
    ROUNDING = 7
    DELTA = 8
    EPOCH = 9
    STEP = 10
    FINGERPRINT = 11
    COST = 12
    ALGORITHM = 13
    RESULT = 14
    SAMPLE = 15


def gradient_rng(seed: int, worker: int, round: int, index: int) -> np.random.Generator:
    """Returns the generator of a worker's gradient number `index` at the point of `round`."""
    return np.random.default_rng(np.array((seed, worker, round, index % 2**32), np.uint32))


def rng_for(seed: int, purpose: Purpose, *key: int) -> np.random.Generator:
    """Returns the generator for a purpose. `key` tells its uses apart, such as by worker."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(purpose, *key)))
