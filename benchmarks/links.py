"""Time to a loss on 5 Mbit/s links: `make bench-links`, or `links.py [SYSTEM …] [--seeds N]`.

Each worker is in a network namespace of its own, with no route out. A figure is the time at which
the held-out loss reached the target, over the ideal time.
"""

import argparse
import json
import math
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from safetensors.torch import load_file

import rennala
from hosts import SERVER, hosts
from lm_task import BITS, IDEAL, POWERS, SAMPLES, Setting, Task
from namespaces import serve_and_work, start
from workloads import power_with, spread

HERE = Path(__file__).resolve().parent
TORCHFT = HERE.parent / ".venv-torchft" / "bin"
LIMIT = 5 * IDEAL
# Each worker is down for a quarter of every 16 s, and they take turns.
OUTAGES = [(0.001 + 3.99 * worker, 4.001 + 3.99 * worker, 16) for worker in range(len(POWERS))]

# From tune.py.
TARGET = 1.671  # the mean of three seeds, which range from 1.648 to 1.700
TUNED = {
    "rennala": Setting("rennala", True, 64, 0.01, None, 56),
    "ddp-even": Setting("ddp", False, 16, 0.01, None, 306),
    "ddp-speed": Setting("ddp", True, 16, 0.01, None, 306),
    "post-local-even": Setting("post-local", False, 64, 0.01, None, 64),
    "post-local-speed": Setting("post-local", True, 128, 0.01, None, 36),  # 34 fall just short
    "diloco-even": Setting("diloco", False, 128, 0.01, (1.0, 0.5), 33),
    "diloco-speed": Setting("diloco", True, 256, 0.01, (1.0, 0.5), 17),
}


def ours(stack, machines, tuned, seed, outages, folder):
    args = {"seed": seed, "step_size": tuned.step_size, "rounds": tuned.rounds}
    factory, args = f"{HERE}/lm_task.py:make", args | {"snapshots": str(folder)}
    powers = [power_with(*each) for each in zip(POWERS, outages or [None] * 4, strict=True)]
    document = {
        "seed": seed,
        "rounds": tuned.rounds,
        "evaluate_every": 1,
        "problem": {"kind": "torch", "factory": factory, "samples": SAMPLES, "args": args},
        "method": {"batch_size": tuned.batch_size, "precision": "int8"},
        "local": {},
        "workers": [{"power": power} for power in powers],
    }
    run = serve_and_work(stack, machines, document, folder)
    print(f"  real over modelled time: {run.summary['time'] / modelled(run):.3f}", file=sys.stderr)
    return [(row["time"], folder / f"{row['round']}.safetensors") for row in run.rounds]


def modelled(run):
    """The run's time in the simulator, which is told of the links. No gradient is computed."""
    from rennala_core.learning.precision import precision_for
    from rennala_core.runs.expected_times import ExpectedTimes
    from rennala_core.spec.experiment import powers_of

    links = {f"workers.{worker}.link": {"bandwidth": BITS / 8} for worker in range(len(POWERS))}
    experiment = rennala.load(run.folder / "experiment.toml", links)
    forecast = ExpectedTimes(experiment, powers_of(experiment), precision_for("int8", 0, run.x))
    return [forecast.next_round().modelled for _ in run.rounds][-1]


def peer(stack, machines, tuned, seed, outages, folder):
    python = TORCHFT / "python" if tuned.system == "diloco" else sys.executable
    if tuned.system == "diloco":
        flags = "--min_replicas", len(POWERS), "--bind", f"{SERVER}:29510", "--quorum_tick_ms", 10
        start(stack, machines[0], TORCHFT / "torchft_lighthouse", *flags)
    setting = {
        "tuned": tuned,
        "seed": seed,
        "powers": POWERS,
        "outages": outages,
        "addresses": [host.address for host in machines[1:]],
        "lighthouse": f"http://{SERVER}:29510",
        "snapshots": str(folder),
        "limit": LIMIT,
    }
    script = HERE / "peers" / "links_peer.py"
    ranks = [
        start(stack, host, python, script, json.dumps(setting), rank)
        for rank, host in enumerate(machines[1:])
    ]
    ranks[0]()
    return sorted((float(path.stem), path) for path in folder.glob("*.safetensors"))


def measure(tuned, seed, outages):
    """The time to the target over the ideal, which is infinite for never; and the last loss."""
    with tempfile.TemporaryDirectory() as folder:
        with hosts(1 + len(POWERS), BITS) as machines, ExitStack() as stack:
            system = ours if tuned.system == "rennala" else peer
            snapshots = system(stack, machines, tuned, seed, outages, Path(folder))
        task, reached = Task(seed), math.inf
        last = task.score(load_file(snapshots[-1][1]))
        for time, path in reversed(snapshots):  # the loss falls steadily as the step size does
            if task.score(load_file(path)) > TARGET:
                break
            reached = time if time <= LIMIT else reached
    print(f"  seed {seed}: ends at {snapshots[-1][0]:.0f} s with {last:.3f}", file=sys.stderr)
    return reached / IDEAL


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("systems", nargs="*", default=list(TUNED))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--rows", nargs="+", default=["steady", "outages"])
    options = parser.parse_args()
    for row in options.rows:
        for name in options.systems:
            outages = OUTAGES if row == "outages" else []
            ratios = [measure(TUNED[name], seed, outages) for seed in range(options.seeds)]
            print(f"| {name}, {row} | {spread(ratios)} |", flush=True)
