"""Rounds a second, over DDP's: `train.py [MODEL …] [--slow none fixed changing]`.

Two workers run flat out, with one thread each, Adam and S = 8. The systems of a pair take turns.
"""

import argparse
import json
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import tomli_w
import torch

from models import WORKLOADS
from turns import System, rates
from uneven import calibrate
from workloads import spread

HERE = Path(__file__).resolve().parent
# What our processes ask of glibc, in rennala/processes/runtime.py.
ALLOCATOR = {
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_TRIM_THRESHOLD_": str(256 << 20),
    "MALLOC_TOP_PAD_": str(64 << 20),
}


def ours(folder, args, factory):
    _, samples, batch_size, _ = WORKLOADS[args["model"]]
    problem = {"kind": "torch", "factory": factory, "samples": samples}
    stamps, file = folder / "rennala.txt", folder / "experiment.toml"
    document = {
        "rounds": 10**6,
        "problem": problem | {"args": args | {"stamps": str(stamps)}},
        "method": {"batch_size": batch_size, "update": "adam", "step_size": 1e-3},
        "workers": [{"count": 2}],
    }
    file.write_text(tomli_w.dumps(document))
    return System([sys.executable, "-m", "rennala", "run", file, "--out", folder / "run"], stamps)


def ddp(folder, args, shares):
    stamps = folder / f"ddp-{shares[0]}.txt"
    setting = {"args": args | {"stamps": str(stamps)}, "shares": shares}
    quiet = {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": str(HERE)}
    command = [sys.executable, HERE / "peers" / "ddp_peer.py", json.dumps(setting)]
    return System(command, stamps, os.environ | quiet | ALLOCATOR)


def pair(args, splits, seconds, factory):
    with tempfile.TemporaryDirectory() as name:
        peers = [partial(ddp, Path(name), args, shares) for shares in splits]
        return rates([partial(ours, Path(name), args, factory), *peers], seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("models", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--slow", nargs="+", default=["none", "fixed", "changing"])
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--seconds", type=float, help="that each system has in a pair")
    parser.add_argument("--stripped", action="store_true", help="see stripped.py")
    options = parser.parse_args()
    factory = f"{HERE}/{'stripped' if options.stripped else 'uneven'}.py:make"
    torch.set_num_threads(1)
    print("| Model, slow worker | rennala | DDP's split | DDP | Ratio |")
    for slow in options.slow:
        splits = [(4, 4), (6, 2)] if slow == "fixed" else [(4, 4)]
        for model in options.models:
            args, seconds = {"model": model, "slow": slow}, options.seconds or WORKLOADS[model][3]
            if slow != "none":
                args["stretch"], slowdown = calibrate(model)
                print(f"{model}: the slow worker is {slowdown:.2f} times slower")
            pairs = (pair(args, splits, seconds, factory) for _ in range(options.repeats))
            mine, *others = zip(*pairs, strict=True)
            for shares, theirs in zip(splits, others, strict=True):
                ratios = [a / b for a, b in zip(mine, theirs, strict=True)]
                cells = spread(mine), shares, spread(theirs), spread(ratios)
                print("| {}, {} | {} | {} | {} | {} |".format(model, slow, *cells), flush=True)
