"""This product beside its peers, interleaved: `make bench`. Each figure is time over Rennala's t̄_k.

Run it under ./loopback-only, with each peer installed in .venv-NAME.
"""

import json
import os
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import rennala
from workloads import WORKLOADS, experiment_of, power_with, run, spread

HERE = Path(__file__).parent
REPEATS = 3
PERIOD = 1.0  # under outages, each worker is down for a quarter of this, and they take turns
CONSTANT = (
    "rennala",
    "rennala by gRPC",
    "bare by speed",
    "ray",
    "gloo even",
    "flower even",
    "gloo by speed",
    "flower by speed",
)
OUTAGES = ("rennala", "gloo by speed", "flower by speed")


def outages_of(workload):
    size = len(workload.powers)
    starts = (PERIOD * (0.1 + 0.6 * worker / (size - 1)) for worker in range(size))
    return [(start, start + PERIOD / 4, PERIOD) for start in starts]


def experiment_with(workload, outages):
    document = experiment_of(workload)
    for worker, outage in zip(document["workers"], outages, strict=False):
        worker["power"] = power_with(worker["power"], outage)
    return document


def quotas_of(workload, by_speed):
    """By speed, each gradient goes to whoever would end it first: the best fixed split there is."""
    speeds = workload.powers if by_speed else [1] * len(workload.powers)
    quotas = [0] * len(speeds)
    for _ in range(workload.batch_size):
        quotas[min(range(len(speeds)), key=lambda w: (quotas[w] + 1) / speeds[w])] += 1
    return quotas


def seconds_of(system, workload, outages):
    if system.startswith("rennala"):
        shared = {"shared_memory": system == "rennala"}
        return run(experiment_with(workload, outages), shared)[0]["time"]
    peer = system.split()[0]
    setting = workload._asdict() | {
        "outages": outages,
        "quotas": quotas_of(workload, "speed" in system),
    }
    python, peers = HERE.parent / f".venv-{peer}" / "bin" / "python", HERE.resolve() / "peers"
    python = sys.executable if peer == "bare" else python
    quiet = {"OMP_NUM_THREADS": "1", "FLWR_LOG_LEVEL": "ERROR", "GLOO_SOCKET_IFNAME": "lo"}
    done = subprocess.run(
        [python, peers / f"{peer}_peer.py", json.dumps(setting)],
        env=os.environ | quiet | {"PYTHONPATH": str(peers)},
        capture_output=True,
        text=True,
        timeout=300,
    )
    found = re.search(r"seconds (\S+)", done.stdout)
    assert found, done.stderr[-3000:]
    return float(found[1])


def main(names):
    ratios = defaultdict(list)
    for repeat in range(REPEATS):
        for name in names:
            workload = WORKLOADS[name]
            for systems, outages in (CONSTANT, []), (OUTAGES, outages_of(workload)):
                ideal = rennala.predict(rennala.load(experiment_with(workload, outages))).times[-1]
                for system in systems:
                    key = systems, name, system
                    ratios[key].append(seconds_of(system, workload, outages) / ideal)
                    progress = f"{repeat + 1}/{REPEATS} {name}{' with outages' * bool(outages)}"
                    print(f"{progress}, {system}: {ratios[key][-1]:.3f}", file=sys.stderr)
    for title, systems in ("Constant powers", CONSTANT), ("Outages", OUTAGES):
        print(f"\n| {title} | {' | '.join(names)} |\n|{' --- |' * (len(names) + 1)}")
        for system in systems:
            print(f"| {system} | {' | '.join(spread(ratios[systems, n, system]) for n in names)} |")


if __name__ == "__main__":
    main(sys.argv[1:] or list(WORKLOADS))
