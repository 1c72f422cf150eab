"""Expands an experiment's groups of workers into each rank's own power, link and faults."""

from collections.abc import Iterator
from dataclasses import replace

from rennala_core.errors import InputError
from rennala_core.power.schedule import Power
from rennala_core.spec.experiment import Experiment, WorkerGroup
from rennala_core.spec.faults import Emulation, Fault
from rennala_core.spec.power_table import PowerTable


def groups_of(experiment: Experiment) -> Iterator[tuple[WorkerGroup, range]]:
    """Yields each group with its ranks. Any spare ranks form a last group with no settings."""
    first = 0
    for group in experiment.workers:
        yield group, range(first, first + group.count)
        first += group.count
    if spare := range(first, experiment.size):
        yield WorkerGroup(count=len(spare)), spare


def powers_of(experiment: Experiment) -> dict[int, Power]:
    """Returns the power of each worker that has one. The other workers are unthrottled."""
    powers: dict[int, Power] = {}
    for group, workers in groups_of(experiment):
        if group.power is not None:
            powers |= group_powers(group.power, experiment.seed, workers, group.decay)
        if group.cost:
            for worker in workers:
                cost = group.cost.of_worker(experiment.seed, worker)
                powers[worker] = replace(powers[worker], cost=cost)
    return powers


def all_powers_of(experiment: Experiment, purpose: str) -> dict[int, Power]:
    """Returns the powers, or raises InputError if a listed worker has none.

    `purpose` is a verb for the message, such as "predict".
    """
    for index, group in enumerate(experiment.workers):
        if group.power is None:
            raise InputError(
                f"workers[{index}] has no power, so there is no time to {purpose}; "
                "give it one, such as power = 100"
            )
    return powers_of(experiment)


def group_powers(
    table: PowerTable, seed: int, workers: range, decay: float = 0.0
) -> dict[int, Power]:
    """Returns the powers of one group. The group's j-th worker, from 1, is slowed by j^`decay`."""
    curves, scale = table.curves(seed, workers)
    return {
        worker: Power(curve, scale / j**decay) if scale else Power.fixed(0.0)
        for j, (worker, curve) in enumerate(zip(workers, curves, strict=True), start=1)
    }


def process_faults_of_server(experiment: Experiment) -> list[Fault]:
    """Returns the faults that kill or freeze the server's process."""
    return [fault for fault in experiment.faults if fault.strikes_server_process]


def emulations_of(experiment: Experiment) -> dict[int, Emulation]:
    """Returns the link and faults to emulate for each worker that has any."""
    size = experiment.size
    seed = experiment.seed
    chaos = experiment.chaos
    own: dict[int, list[Fault]] = {}
    for fault in experiment.faults:
        for worker in fault.workers(size):
            own.setdefault(worker, []).append(fault)
    return {
        w: Emulation(
            worker=w, workers=size, seed=seed, link=group.link, faults=own.get(w, []), chaos=chaos
        )
        for group, workers in groups_of(experiment)
        for w in workers
        if group.link or w in own or chaos
    }
