"""The later methods as plain loops, from their rules, with none of our code.

`grad(i, x)` is worker i's gradient, and `seconds[i]` its time for one. Each method yields the time
and the point at the end of every round.
"""

import math
from fractions import Fraction
from itertools import count, product

import numpy as np

from support.reference import finish_time


def arrivals(seconds):
    """The time and the worker of each result, when every worker starts again at once."""
    due = list(seconds)
    while True:
        i = due.index(min(due))
        yield due[i], i
        due[i] += seconds[i]


def ringleader(grad, seconds, x, step):
    n, events = len(seconds), arrivals(seconds)
    held, table = [x] * n, [[] for _ in seconds]
    while True:
        waiting, following = set(range(n)), [[] for _ in seconds]
        while waiting:
            time, i = next(events)
            (table if i in waiting else following)[i].append(grad(i, held[i]))
            if i in waiting and all(table):
                x = x - step * np.mean([np.mean(each, axis=0) for each in table], axis=0)
                waiting.remove(i)
                yield time, x
            held[i] = x
        table = following


def rescaled(grad, seconds, x, step):
    n = len(seconds)
    held, harmonic = [x] * n, n / sum(1 / each for each in seconds)
    for time, i in arrivals(seconds):
        x = held[i] = x - step * seconds[i] * harmonic / (n * max(seconds)) * grad(i, held[i])
        yield time, x


def _local_steps(gradient, x, step, steps):
    for _ in range(steps):
        x = x - step * gradient(x)
    return x


def _federated_arrivals(grad, seconds, step, steps, held):
    for time, i in arrivals([steps * each for each in seconds]):
        yield time, i, _local_steps(lambda y, i=i: grad(i, y), held[i][1], step, steps)


def fedasync(grad, seconds, x, step, local_steps, mixing, decay):
    held = [(0, x)] * len(seconds)
    for k, (time, i, end) in enumerate(_federated_arrivals(grad, seconds, step, local_steps, held)):
        a = mixing / (1 + k - held[i][0]) ** decay
        x = x + a * (end - x)
        held[i] = k + 1, x
        yield time, x


def fedbuff(grad, seconds, x, step, size, local_steps, server_rate):
    held, k, deltas = [(0, x)] * len(seconds), 0, []
    for time, i, end in _federated_arrivals(grad, seconds, step, local_steps, held):
        deltas.append((end - held[i][1]) / math.sqrt(1 + k - held[i][0]))
        if len(deltas) == size:
            x, k, deltas = x + server_rate * np.mean(deltas, axis=0), k + 1, []
            yield time, x
        held[i] = k, x


def scaffold(grad, seconds, x, step, local_steps, server_rate):
    """With the paper's second option for c_i."""
    n = len(seconds)
    c, own = 0 * x, [0 * x] * n
    for k in count(1):
        ends = [
            _local_steps(lambda y, i=i, c=c, own=own: grad(i, y) - own[i] + c, x, step, local_steps)
            for i in range(n)
        ]
        own = [own[i] - c + (x - ends[i]) / (local_steps * step) for i in range(n)]
        x, c = x + server_rate * (np.mean(ends, axis=0) - x), np.mean(own, axis=0)
        yield k * local_steps * max(seconds), x


def _first(size, seconds):
    """The seconds until `size` results have come, and the worker and the number of each."""
    first = sorted(
        (j * each, i, j - 1) for i, each in enumerate(seconds) for j in range(1, size + 1)
    )
    return first[size - 1][0], [(i, j) for _, i, j in first[:size]]


def mvr(noisy_grad, seconds, x, step, size, a):
    """`noisy_grad(x, i, k, j)` is the gradient on worker i's sample j of round k."""
    now, before, v = 0, None, None
    for k in count(1):
        took, samples = _first(size, [each * min(k, 2) for each in seconds])
        here = np.mean([noisy_grad(x, i, k, j) for i, j in samples], axis=0)
        if before is not None:
            here += (1 - a) * (
                v - np.mean([noisy_grad(before, i, k, j) for i, j in samples], axis=0)
            )
        now, before, v = now + took, x, here
        x = x - step * v
        yield now, x


def page(row_grad, m, x, step, rounds):
    """Each of `rounds` is None for a full gradient, or else the rows of the differences."""
    before = None
    for rows in rounds:
        if rows is None:
            g = np.mean([row_grad(x, j) for j in range(m)], axis=0)
        else:
            g = g + np.mean([row_grad(x, j) - row_grad(before, j) for j in rows], axis=0)
        before, x = x, x - step * g
        yield x


def mindflayer(grad, powers, x, step, limit, chance, trials):
    """`powers` are `steps` tables, whose outages make some trials too long."""
    now = Fraction(0)
    while True:
        ends, total = [], []
        for i, power in enumerate(powers):
            time = now
            for _ in range(trials[i]):
                done, cut_off = finish_time(power, time), time + Fraction(str(limit[i]))
                total += [grad(i, x)] * (done <= cut_off)
                time = min(done, cut_off)
            ends.append(time)
        now = max(ends)
        if total:
            x = x - step * sum(total) / np.dot(chance, trials)
            yield float(now), x


def ata(grad, seconds, x, step, size, confidence):
    """Tries every allocation, and takes the one whose loads, from the largest down, are least."""
    n, now = len(seconds), 0
    seen = [0] * n
    for k in count():
        ratios = [math.log(2 * max(k, 1) ** 2) / max(each, 1) for each in seen]
        bounds = [
            seconds[i] * bool(seen[i]) * (1 - confidence * (math.sqrt(ratios[i]) + ratios[i]))
            for i in range(n)
        ]
        if unsure := sorted((i for i in range(n) if bounds[i] <= 0), key=seen.__getitem__):
            dealt = [unsure[j % len(unsure)] for j in range(size)]
            quotas = [dealt.count(i) for i in range(n)]
        else:
            every = (each for each in product(range(size + 1), repeat=n) if sum(each) == size)
            quotas = min(every, key=lambda q, s=bounds: sorted(np.multiply(q, s), reverse=True))
        now += max(np.multiply(quotas, seconds))
        seen = np.add(seen, quotas).tolist()
        x = x - step * sum(quotas[i] * grad(i, x) for i in range(n)) / size
        yield now, x


def shadowheart(grad, seconds, x, step, size, coordinates, send, chosen):
    """`chosen` yields, for each round, each worker's messages as lists of coordinates."""
    d, now = len(x), 0
    omega = d / coordinates - 1
    workers = list(enumerate(zip(seconds, send, strict=True)))

    def capacity(t):
        able = ((h, tau) for _, (h, tau) in workers if max(h, tau) <= t)
        return sum(1 / (2 * u * omega / t + 4 * u * h * size * omega / t**2 + 2 * h * size / t)
                   for h, u in able)  # fmt: skip

    t = next(j / 1000 for j in count(1) if capacity(j / 1000) >= 1)
    plan = {i: (int(t / h), min(int(t / tau), d // coordinates)) for i, (h, tau) in workers}
    plan = {i: (b, m) for i, (b, m) in plan.items() if b and m}
    for messages in chosen:
        total, weight = 0 * x, 0
        for i, (b, m) in plan.items():
            w = 1 / (b * omega + size * omega + m * size)
            assert len(messages[i]) == m
            for kept in messages[i]:
                total += w * np.isin(range(d), kept) * b * grad(i, x) * d / coordinates
            weight += w * b * m
        now += max(b * seconds[i] for i, (b, _) in plan.items())
        x = x - step * total / weight
        yield now, x
