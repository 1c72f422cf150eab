"""Random clusters under random faults, in virtual time: first safety, and then progress.

The coordinator and the workers' state machines are those of a real run.
CHAOS_SEEDS sets how many seeds run, and CHAOS_FIRST_SEED where they start.
"""

import os
import random

import numpy as np
import pytest

import rennala
from rennala_core.algorithms.in_process import InProcess
from rennala_core.algorithms.replay import AlgorithmReplay
from rennala_core.coordinator.commands import Speculation, Upload
from rennala_core.coordinator.speculation import Speculator
from rennala_core.methods.algorithm import BUILT_IN
from rennala_core.problems.task import Task
from rennala_core.runs.expected_times import ExpectedTimes
from rennala_core.simulator.cluster import Cluster
from rennala_core.spec.cluster import powers_of
from rennala_core.spec.experiment import method_of
from rennala_core.timing.predictor import Predictor
from support import algorithms
from support.codecs import codec_of

FIRST = int(os.environ.get("CHAOS_FIRST_SEED", "0"))
SEEDS = range(FIRST, FIRST + int(os.environ.get("CHAOS_SEEDS", "100")))
HEALED = 6.0
IN_ROUNDS = ("rennala", "malenia", "minibatch")


def random_experiment(rng):
    n = rng.randint(1, 6)
    gaps = {"kind": "outages", "value": 50_000, "mean_up": 1, "mean_down": 0.3}

    def worker():
        rate = rng.choice([2, 5, 10, 30])
        outages = {"kind": "outages", "value": rate, "mean_up": 1, "mean_down": 0.3}
        link = {"delay": rng.choice([0, 0.01, 0.2]), "jitter": rng.choice([0, 0.05])}
        link |= rng.choice([{}, {"bandwidth": 20_000}])
        link |= rng.choice([{}, {}, {"up": {"bandwidth": 3_000}}, {"down": {"bandwidth": gaps}}])
        return {"power": rng.choice([rate, outages]), "link": link}

    def fault():
        kind = rng.choice(["kill", "freeze", "disconnect", "partition", "delay"])
        target = rng.choice([*range(n), *range(n), "server"])
        timing = {"at": rng.uniform(0, HEALED / 2), "duration": rng.uniform(0.01, HEALED / 2)}
        timing |= (
            rng.choice([{}, {"direction": "up"}, {"direction": "down"}])
            if kind in ("partition", "delay")
            else {}
        )
        return {"kind": kind, "worker": target, **timing} | (
            {"delay": 0.5} if kind == "delay" else {}
        )

    names = ["rennala", "malenia"] * 2 + ["minibatch", "async", "picky", "ringmaster"]
    method = {
        "name": rng.choice(names),
        "batch_size": rng.randint(1, 12),
        "quorum": rng.randint(1, n),
        "upload": rng.choice(["auto", "each", "sum"]),
    }
    workers, faults = [worker() for _ in range(n)], [fault() for _ in range(rng.randint(0, 10))]
    document = {
        "seed": rng.randrange(2**32),
        "method": method,
        "workers": workers,
        "faults": faults,
    }
    document |= rng.choice([{}, {}, {"server_link": {"bandwidth": 30_000}}])
    method["precision"] = rng.choice(["full", "int8"])
    if method["name"] in IN_ROUNDS and rng.random() < 0.6:
        document["local"] = {"late": rng.choice([0, 1, 1, 2, 5])}
    return document


def with_overlap(document, rng):
    """Drawn apart, so that the other seeds keep their experiments."""
    method = document["method"]
    method |= {"name": rng.choice(IN_ROUNDS), "quorum": len(document["workers"])}
    document["local"] = {"overlap": True}
    method |= rng.choice([{}, {"precision": "full", "bits": 2}])
    if rng.random() < 0.5:
        method |= {"name": "rennala", "precision": "full", "bits": None}
        document["adapt"] = bool(document.pop("local"))
    return document


def meddle(cluster, rng, size):
    """What the simulator never does: cancels, refused gradients, and messages that come twice."""
    coordinator, worker = cluster.coordinator, rng.randrange(size)
    job = coordinator.job_of(worker)
    match rng.randrange(3) if job else 0:
        case 0:
            cluster.execute(coordinator.cancelled(worker))
            # The server's watchdog does this when a round is overdue.
            cluster.events.add(cluster.events.now + 1, lambda: cluster.execute(coordinator.wake()))
        case 1:
            cluster.execute(coordinator.failed(worker, job.id, 1))
            if worker not in coordinator.present:
                cluster.execute(coordinator.joined(worker))
        case 2 if job.args:
            for number, first in (job.id + 1000, job.first), (job.id, job.first - 1):
                assert not coordinator.answered(worker, number, first, None, 1.0)
        case 2:
            for number, first in (job.id + 1, job.first), (job.id, job.first - 1):
                commands = coordinator.delivered(worker, number, first, 1)
                assert all(isinstance(command, Upload) for command in commands)
                cluster.execute(commands)


def checked_cluster(experiment, rng, speculator=None, algorithm=None):
    size = experiment.size
    codec = codec_of(experiment.exchange, np.zeros(100))
    cluster = Cluster(
        experiment,
        powers_of(experiment),
        codec,
        lambda _: rng.uniform(0, 1.2),
        speculator=speculator,
        algorithm=algorithm,
    )
    for _ in range(rng.randint(0, 12)):
        cluster.events.add(rng.uniform(0, HEALED), lambda: meddle(cluster, rng, size))
    run_next = cluster.events.run_next

    def run_and_check():
        run_next()
        cluster.coordinator.check()
        for worker in cluster.workers:
            worker.state.check()

    cluster.events.run_next = run_and_check
    return cluster


def check_seed(seed):
    rng = random.Random(seed)
    document = random_experiment(rng)
    if "local" in document and seed % 4 == 3:
        document["method"] |= {"precision": "full", "bits": 2}
    experiment = rennala.load(document)
    return check_rounds(experiment, checked_cluster(experiment, rng))


class ErraticSpeculator(Speculator):
    """Where the real one has no prediction, this makes one up. Any prediction must be safe."""

    def __init__(self, method, rng):
        super().__init__(method)
        self._rng = rng

    def predict(self, workers, rest=0.0):
        made_up = {
            w: Speculation(self._rng.randint(1, 6), self._rng.uniform(0, 2)) for w in workers
        }
        return super().predict(workers) or self._rng.choice([made_up, {}])


def check_speculation(seed):
    """Returns how many sums went up without being asked for."""
    rng = random.Random(seed)
    document = random_experiment(rng)
    document.pop("local", None)
    document["method"] |= {"name": rng.choice(IN_ROUNDS), "upload": "sum"}
    experiment = rennala.load(document)
    cluster = checked_cluster(experiment, rng, ErraticSpeculator(method_of(experiment), rng))
    asked, unasked = set(), []
    for worker in cluster.workers:

        def ask_for_sum(request, ask=worker.ask_for_sum):
            asked.add((request.worker, request.job))
            ask(request)

        worker.ask_for_sum = ask_for_sum

    def delivered(worker, job, first, *rest, deliver=cluster.coordinator.delivered):
        if cluster.coordinator.wants(worker, job, first) and (worker, job) not in asked:
            unasked.append(job)
        return deliver(worker, job, first, *rest)

    cluster.coordinator.delivered = delivered
    check_rounds(experiment, cluster)
    return len(unasked)


def check_rounds(experiment, cluster):
    """Returns how many steps joined a later round than their own."""
    method, size = experiment.method, experiment.size
    late, late_steps = experiment.local.late if experiment.local else 0, 0
    in_rounds = method.name in IN_ROUNDS
    floor = Predictor(method_of(experiment), powers_of(experiment)).times() if in_rounds else None
    seen, after_healing = set(), 0
    for number, (time, step) in enumerate(cluster.steps(), start=1):
        drawn = [
            (w, k, j) for w, k, first, count, *_ in step.used for j in range(first, first + count)
        ]
        assert step.round == number
        assert len(set(drawn)) == len(drawn) and seen.isdisjoint(drawn), "a gradient counts twice"
        seen.update(drawn)
        assert sum(step.weights[w] for w, _, _ in drawn) == pytest.approx(1)
        if in_rounds:
            on_time = sum(k == number for _, k, _ in drawn)
            assert all(number - late <= k <= number for _, k, _ in drawn)
            assert on_time == sum(step.counts.values()) >= method.batch_size
            assert all(draws.has_sound_segments(bool(experiment.local)) for draws in step.used)
            late_steps += len(drawn) - on_time
            assert time >= next(floor) * (1 - 1e-9)
        if method.name == "malenia":
            assert len(step.counts) == size
        if method.name == "ringmaster":
            assert number - drawn[0][1] < method.batch_size
        if (after_healing := after_healing + (time > HEALED)) == 5:
            return late_steps
    raise AssertionError("no progress after the faults had healed")


def check_overlap(seed):
    """Returns how many steps were carried over from one round's point to a later round."""
    rng = random.Random(seed)
    experiment = rennala.load(with_overlap(random_experiment(rng), rng))
    cluster, powers = checked_cluster(experiment, rng), powers_of(experiment)
    expected = ExpectedTimes(experiment, powers)
    seen, ends, carried, after_healing = set(), {}, 0, 0
    for number, (time, step) in enumerate(cluster.steps(), start=1):
        for worker, _, first, count, _, segments, _ in step.used:
            drawn = {(worker, j) for j in range(first, first + count)}
            assert seen.isdisjoint(drawn), "a step counts twice"
            seen |= drawn
            life = worker, segments[-1].life
            assert first == ends.get(life, segments[0].first), "a step is missing from a life"
            assert life in ends or segments[0].number == 1
            assert all(
                segment.held <= segment.first and segment.round <= number for segment in segments
            )
            ends[life], carried = first + count, carried + count * (segments[-1].round < number)
        assert step.round == number and sum(step.counts.values()) >= step.plan.batch_size
        assert time >= expected.next_round(step=step).predicted * (1 - 1e-9)
        assert len(seen) <= sum(power.work(time) for power in powers.values()) + 1e-6
        if (after_healing := after_healing + (time > HEALED)) == 5:
            return carried
    raise AssertionError("no progress after the faults had healed")


def check_algorithm(seed):
    """A replay from the record must give the same points. Returns how many timers ran out."""
    rng = random.Random(seed)
    document = random_experiment(rng)
    document.pop("local", None)
    name = rng.choice(
        [*sorted(BUILT_IN.keys() - {"freya"}), *[f"{algorithms.__file__}:Erratic"] * 9]
    )
    document["method"] = {"name": name, "batch_size": rng.randint(1, 6), "step_size": 0.01}
    document["problem"] = {"kind": "quadratic", "dimension": 20, "noise": 0.1}
    for group in document["workers"]:
        group |= rng.choice([{}, {"cost": {"function": f"{algorithms.__file__}:two_or_half"}}])
    task = Task(rennala.load(document))
    played, again = (InProcess.of_task(task, task.start(), may_skip=0) for _ in range(2))
    cluster, replay = (
        checked_cluster(task.experiment, rng, algorithm=played),
        AlgorithmReplay(again),
    )
    timers, after_healing = 0, 0
    for time, step in cluster.steps():
        replay.advance(step)
        assert replay.model.x.tolist() == cluster.coordinator.ended.popleft().model.x.tolist()
        timers += sum(call.worker is None and call.time > 0 for call in step.calls)
        if (after_healing := after_healing + (time > HEALED)) == 5:
            return timers
    raise AssertionError("no progress after the faults had healed")


@pytest.mark.parametrize("check", [check_seed, check_overlap, check_speculation, check_algorithm])
@pytest.mark.parametrize("start", range(0, len(SEEDS), 100))
def test_the_protocol_is_safe_under_faults_and_live_after_them(start, check):
    rare_events, seeds = 0, SEEDS[start : start + 100]
    for seed in seeds:
        try:
            rare_events += check(seed)
        except Exception as error:
            error.add_note(f"to repeat: CHAOS_FIRST_SEED={seed} CHAOS_SEEDS=1 pytest {__file__}")
            raise
    assert rare_events or len(seeds) < 100


def test_an_outage_does_not_make_shadowheart_plan_an_endless_round():
    check_algorithm(8437)


@pytest.mark.parametrize("seed", [1026, 1245, 1574, 2897])
def test_rare_orders_of_events_make_progress_too(seed):
    """A refusal just before a disconnection, and answers that overtake an upload."""
    check_seed(seed)
