"""`python` problems for the tests, written as a user would write them."""

import time

import numpy as np


class Centres:
    """Worker i's gradient is x − c_i, with c_i = (i + 1)·(1, 2, …), plus noise."""

    def __init__(self, worker, workers, size=3, noise=0.0, dtype="float64", sleep=0.0):
        self.centre = np.arange(1, size + 1, dtype=dtype) * (1 + (worker or 0))
        self.mean = np.arange(1, size + 1, dtype=dtype) * (workers + 1) / 2
        self.noise = noise
        self.sleep = sleep

    def initial_point(self):
        return np.zeros_like(self.centre)

    def gradient(self, x, rng):
        time.sleep(self.sleep)
        return x - self.centre + (rng.normal(0, self.noise, len(x)) if self.noise else 0)

    def evaluate(self, x):
        return {"loss": np.mean((x - self.mean) ** 2)}


def one_bad_worker(worker, workers, how, bad=0):
    problem = Centres(worker, workers)

    def gradient(x, rng):
        if how == "raises":
            raise ZeroDivisionError("the disk is on fire")
        return np.full(len(x), np.nan) if how == "nan" else np.zeros(len(x) + 1)

    if worker == bad:
        problem.gradient = gradient
    return problem


def broken_factory(worker, workers, where):
    if (worker is None) == (where == "server"):
        return {}["a key of the user's"]
    return Centres(worker, workers)
