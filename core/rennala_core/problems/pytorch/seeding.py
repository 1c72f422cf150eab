"""Making the global generators follow the run's keys."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


@contextmanager
def seeded(seed: int, every_device: bool = True, restore: bool = True) -> Iterator[None]:
    """Dropout and a data set's augmentations draw from global generators, so seed all three.

    To `restore` them afterwards costs five times as much as that.
    """
    states = (random.getstate(), np.random.get_state(), torch.get_rng_state()) if restore else None
    random.seed(seed)
    np.random.seed(seed)
    # Seeding devices that are not in use costs more than a small model's gradient.
    (torch.manual_seed if every_device else torch.default_generator.manual_seed)(seed)
    try:
        yield
    finally:
        if states:
            random.setstate(states[0])
            np.random.set_state(states[1])
            torch.set_rng_state(states[2])
