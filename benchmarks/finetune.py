"""The example scripts under `rennala launch` and under `python`: `finetune.py [NAME …]`.

Ours has two real workers, one of which is killed once. The plain run has the same global batch.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import rennala
from workloads import spread

EXAMPLES = Path(__file__).parent.parent / "examples"
SEEDS = range(3)
KILL = '[{round = 5, worker = 1, kind = "kill", duration = 0.1}]'
OPEN = {
    "lora": "import peft, transformers; peft.PeftModel.from_pretrained("
    "transformers.AutoModelForCausalLM.from_pretrained('distilbert/distilgpt2'), 'tuned')",
    "classifier": "import transformers; transformers.pipeline('text-classification', 'tuned')('a')",
    "digits": "",  # which opens its own checkpoint
}


def score(command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return float(re.search(r"held-out \w+: (\S+)", done.stdout)[1])


def compare(name, seed, folder):
    script = EXAMPLES / name / f"{name}.py", f"--seed={seed}"
    plain = score([sys.executable, *script, "--accumulation=4", "--output=plain"], folder)
    flags = "--out=run", f"--set=seed={seed}", f"--set=faults={KILL}"
    ours = score([sys.executable, "-m", "rennala", "launch", *flags, *script], folder)
    run = rennala.Result(folder / "run")
    assert '"leave"' in (run.folder / "events.jsonl").read_text()
    subprocess.run([sys.executable, "-c", OPEN[name]], cwd=folder, check=True, capture_output=True)
    print(f"{name}, seed {seed}: {ours:.4f} against {plain:.4f}, after {len(run.rounds)} rounds")
    return ours, plain


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    for name in sys.argv[1:] or OPEN:
        pairs = []
        for seed in SEEDS:
            with tempfile.TemporaryDirectory() as scratch:
                pairs.append(compare(name, seed, Path(scratch)))
        print("| {} | {} | {} |".format(name, *map(spread, zip(*pairs, strict=True))))
