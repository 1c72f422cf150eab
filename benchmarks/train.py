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

from models import WORKLOADS
from workloads import run, spread

HERE = Path(__file__).resolve().parent
WARM_UP = 3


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


def ddp(model, slow):
    rounds = WORKLOADS[model][3]
    setting = {"model": model, "slow": slow, "rounds": WARM_UP + rounds, "warm_up": WARM_UP}
    quiet = {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": str(HERE)}
    command = [sys.executable, HERE / "peers" / "ddp_peer.py", json.dumps(setting)]
    done = subprocess.run(command, env=os.environ | quiet, capture_output=True, text=True)
    found = re.search(r"seconds (\S+)", done.stdout)
    assert found, done.stderr[-3000:]
    return rounds / float(found[1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("models", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--slow", nargs="+", default=["none", "fixed", "changing"])
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    print("| Model, slow worker | rennala | DDP | Ratio |")
    for slow in options.slow:
        for model in options.models:
            pairs = [(ours(model, slow), ddp(model, slow)) for _ in range(options.repeats)]
            cells = *zip(*pairs, strict=True), [mine / theirs for mine, theirs in pairs]
            print(f"| {model}, {slow} | {' | '.join(map(spread, cells))} |", flush=True)
