"""Rounds a second, over DDP's: `train.py [MODEL …] [--slow none fixed changing]`.

Two workers run flat out, with one thread each, Adam and S = 8. The first rounds are not timed.
"""

import argparse
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import torch

from models import WORKLOADS
from uneven import achieved_slowdown
from workloads import run, spread

HERE = Path(__file__).resolve().parent
WARM_UP = 3
# What our processes ask of glibc, in rennala/processes/runtime.py.
ALLOCATOR = {
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(256 << 20),
    "MALLOC_TOP_PAD_": str(64 << 20),
}


def ours(model, slow):
    _, samples, batch_size, rounds = WORKLOADS[model]
    problem = {"kind": "torch", "factory": f"{HERE}/uneven.py:make", "samples": samples}
    document = {
        "rounds": WARM_UP + rounds,
        "problem": problem | {"args": {"model": model, "slow": slow}},
        "method": {"batch_size": batch_size, "update": "adam", "step_size": 1e-3},
        "workers": [{"count": 2}],
    }
    rows = run(document)[1]
    return rounds / (rows[-1]["time"] - rows[WARM_UP - 1]["time"])


def ddp(model, slow, shares):
    rounds = WORKLOADS[model][3]
    setting = {"model": model, "slow": slow, "rounds": WARM_UP + rounds, "warm_up": WARM_UP}
    setting["shares"] = shares
    quiet = {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": str(HERE)}
    command = [sys.executable, HERE / "peers" / "ddp_peer.py", json.dumps(setting)]
    done = subprocess.run(
        command, env=os.environ | quiet | ALLOCATOR, capture_output=True, text=True
    )
    found = re.search(r"seconds (\S+)", done.stdout)
    assert found, done.stderr[-3000:]
    return rounds / float(found[1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("models", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--slow", nargs="+", default=["none", "fixed", "changing"])
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| Model, slow worker | rennala | DDP's split | DDP | Ratio |")
    for slow in options.slow:
        splits = [(4, 4), (6, 2)] if slow == "fixed" else [(4, 4)]
        for model in options.models:
            if slow == "fixed":
                print(f"{model}: the slow worker is {achieved_slowdown(model):.2f} times slower")
            mine, *others = zip(
                *(
                    (ours(model, slow), *(ddp(model, slow, shares) for shares in splits))
                    for _ in range(options.repeats)
                ),
                strict=True,
            )
            for shares, theirs in zip(splits, others, strict=True):
                ratios = [a / b for a, b in zip(mine, theirs, strict=True)]
                cells = spread(mine), shares, spread(theirs), spread(ratios)
                print("| {}, {} | {} | {} | {} | {} |".format(model, slow, *cells), flush=True)
