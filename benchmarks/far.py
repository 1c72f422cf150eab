"""A second machine behind a 100 Mbit/s link, and the cost of 8 bits: `make bench-far`."""

import re
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from safetensors.torch import load_file

import rennala
from hosts import hosts
from lm_task import GRADIENTS, SAMPLES, Task
from namespaces import HERE, serve_and_work
from rennala_core.spec.loading import parse_overrides, to_document
from workloads import spread

LM = {
    "max_time": 10,
    "evaluate_every": 10**6,
    "problem": {"kind": "torch", "factory": f"{HERE}/models.py:lm", "samples": 8},
    "method": {"batch_size": 8, "update": "adam", "step_size": 1e-3},
}


def rate(workers, document):
    """Gradients used a second, after the first round. The first worker is beside the server."""
    document = document | {"workers": [{"count": workers}]}
    with tempfile.TemporaryDirectory() as folder, hosts(2, 10**8) as two, ExitStack() as stack:
        run = serve_and_work(stack, [two[0], *two[:workers]], document, Path(folder))
        first, *rows = run.rounds
    used = sum(row["gradients"] + sum(row["late"].values()) for row in rows)
    return used / (rows[-1]["time"] - first["time"]), run.summary["notes"]


def second_machine():
    (alone, _), (plain, notes) = rate(1, LM), rate(2, LM)
    print(*notes, f"one machine {alone:.1f}/s; two, {plain / alone:.2f} times that", sep="\n")
    advised = parse_overrides(re.findall(r'method\.\w+ = [\w"]+', " ".join(notes)))
    document = LM | {"method": {}, "local": {"update": "adam", "step_size": 1e-3}, "max_time": 35}
    document = to_document(rennala.load(document, advised))
    (alone_local, _), (both, _) = rate(1, document), rate(2, document)
    print(f"as advised: {both / alone:.2f} times; {both / alone_local:.2f} times one with [local]")


def eight_bits():
    for precision in "full", "int8":
        losses = []
        for seed in range(3):
            with tempfile.TemporaryDirectory() as folder:
                rounds = GRADIENTS // 8
                args = {"seed": seed, "step_size": 0.01, "rounds": rounds, "snapshots": folder}
                problem = {"kind": "torch", "factory": f"{HERE}/lm_task.py:make", "args": args}
                document = {
                    "seed": seed,
                    "rounds": rounds,
                    "evaluate_every": rounds,
                    "problem": problem | {"samples": SAMPLES},
                    "method": {"batch_size": 8, "precision": precision},
                    "workers": [{"power": power} for power in (16, 8, 4, 4)],
                }
                run = rennala.simulate(rennala.load(document), Path(folder, "run"), report=False)
                losses.append(Task(seed).score(load_file(run.folder / "model.safetensors")))
        print(f"{precision}: held-out loss {spread(losses)}", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("machine", "bits"):
        {"machine": second_machine, "bits": eight_bits}[part]()
