"""Local steps on `problems.Centres`, written from the formula and with PyTorch's optimizers."""

import numpy as np
import torch


def walk(x, optimizer, worker, round, indices, noise):
    """The displacement from x. The optimizer has one parameter, and keeps its state."""
    (own,) = optimizer.param_groups[0]["params"]
    own.copy_(x)
    for index in indices:
        drawn = np.random.default_rng([0, worker, round, index]).normal(0, noise, len(x))
        own.grad = own - (worker + 1) * torch.arange(1, len(x) + 1) + torch.tensor(drawn)
        optimizer.step()
    return x - own


def zeros(size=3):
    return torch.zeros(size, dtype=torch.float64)


def federated(rounds, workers, steps, inner, outer, noise):
    """FedAvg, or with other optimizers DiLoCo."""
    x, optimizers = zeros(), [inner([zeros()]) for _ in range(workers)]
    server = outer([x])
    for round in range(1, rounds + 1):
        moved = [walk(x, o, i, round, range(steps), noise) for i, o in enumerate(optimizers)]
        x.grad = torch.stack(moved).mean(0)
        server.step()
    return x.numpy()


def by_the_formula(run, name, step_size, noise):
    """With local SGD, from rounds.csv and from the record's word on which steps were late."""
    points, sgd = [zeros(len(run.x))], torch.optim.SGD([zeros(len(run.x))], step_size)
    for row, entry in zip(run.rounds, run.record, strict=True):
        steps = {i: row["counts"].get(i, 0) + row["late"].get(i, 0) for i in range(9)}
        steps = {i: count for i, count in steps.items() if count}
        weights = {
            i: 1 / (len(steps) * count if name == "malenia" else sum(steps.values()))
            for i, count in steps.items()
        }
        tau, g = sum(weights[i] * count**2 for i, count in steps.items()), 0
        for i, k, first, size, *_ in entry["used"]:
            before, after = (
                walk(points[k - 1], sgd, i, k, range(end), noise) for end in (first, first + size)
            )
            g = g + tau * weights[i] * (after - before)
        points.append(points[-1] - g)
    return points[-1].numpy()
