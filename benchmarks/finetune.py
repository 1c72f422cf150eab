"""Example scripts with `adapt` on slow links, beside `python`: `finetune.py [NAME …]`.

Each of two workers is on a machine of its own that ssh reaches, which is a network namespace. So
this needs root and sshd. The plain run has the same global batch, and the same epochs.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from huggingface_hub.constants import HF_HOME

import rennala
from support import sshd
from workloads import spread

EXAMPLES = Path(__file__).parent.parent / "examples"
SEEDS = range(3)
# Bytes a second. At these, a whole model and gradient take several plain steps to cross.
BANDWIDTHS = {"lora": 1_250_000, "digits": 50_000}


def score(command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return float(re.search(r"held-out \w+: (\S+)", done.stdout)[1])


def compare(name, seed, folder):
    script = EXAMPLES / name / f"{name}.py", f"--seed={seed}"
    plain = score([sys.executable, *script, "--accumulation=4", "--output=plain"], folder)
    for each in "keys", "hidden":
        (folder / each).mkdir()
    with sshd.machines(folder / "keys", folder / "hidden") as (home, ssh, machines):
        for machine in machines[:2]:
            machine.boot()
        workers = f"[{{count = 2, link = {{bandwidth = {BANDWIDTHS[name]}, delay = 0.025}}}}]"
        flags = "--out=run", "--hosts=alpha,beta", "--ssh", ssh, "--set=adapt=true"
        flags += f"--set=workers={workers}", "--env=HF_HOME", "--env=HF_HUB_OFFLINE"
        launch = sys.executable, "-m", "rennala", "launch", *flags
        # The namespaces reach no hub, so they use what the plain run has cached.
        cached = "env", f"HF_HOME={HF_HOME}", "HF_HUB_OFFLINE=1"
        ours = score([*home.prefix, *cached, *launch, *script], folder)
    run = rennala.Result(folder / "run")
    sent = max(each["bytes_sent"] + each["bytes_received"] for each in run.summary["workers"])
    print(f"{name}, seed {seed}: {ours:.4f} against {plain:.4f}, after {len(run.rounds)} rounds")
    print(f"  at most {sent:,} bytes crossed a link, and the model has {run.x.nbytes:,}")
    return ours, plain


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    for name in sys.argv[1:] or BANDWIDTHS:
        pairs = []
        for seed in SEEDS:
            with tempfile.TemporaryDirectory() as scratch:
                pairs.append(compare(name, seed, Path(scratch)))
        print("| {} | {} | {} |".format(name, *map(spread, zip(*pairs, strict=True))))
