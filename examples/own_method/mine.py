"""A method, an update rule and a power of your own. experiment.toml names all three."""

import math

import numpy as np

import rennala


class Broad(rennala.Method):
    """Rennala, except that at least `least` different workers must take part in a round."""

    def __init__(self, workers, batch_size, least=2):
        super().__init__(workers, batch_size)
        self.least = least

    def ready(self, counts):
        return counts.total >= self.batch_size and len(counts) >= self.least


class Signum(rennala.Update):
    """Step along the sign of a moving average of the gradients."""

    def __init__(self, beta=0.9):
        self.beta = beta

    def step(self, x, g, step_size, state, k):
        state["average"] = self.beta * state.get("average", 0) + (1 - self.beta) * g
        return x - step_size * np.sign(state["average"])


def shifts(time, worker, peak):
    """Each worker is busy for half of a four-second day, and their days are staggered."""
    return peak * max(0.0, math.sin(2 * math.pi * (time - worker) / 4))
