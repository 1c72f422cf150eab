"""The two pretrained examples beside a plain loop: `python benchmarks/finetune.py [NAME …]`.

Each runs on two real workers, one of which is killed once, and the loop gets as many samples.
"""

import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from torch.utils.data import DataLoader, RandomSampler

import rennala
from workloads import spread

EXAMPLES = Path(__file__).parent.parent / "examples"
SEEDS = range(3)
SCORES = {"classifier": "accuracy", "lora": "holdout_loss"}
OPEN = """
import sys, transformers
print(transformers.pipeline(sys.argv[1], sys.argv[2])("A socket is")[0])
assert "rennala" not in sys.modules
"""


def mean_loss(parts, batch):
    loss = parts["loss"](parts["module"], batch)
    return loss[0] / loss[1] if isinstance(loss, tuple) else loss


def plain_loop(example, experiment, samples):
    torch.manual_seed(experiment.seed)
    parts, rounds = example["make"](0, 1, **experiment.problem.args), experiment.rounds
    module, size = parts["module"], round(samples / rounds)
    optimizer, scheduler = parts["optimizer"](module)
    sampler = RandomSampler(parts["data"], num_samples=size * rounds)
    for batch in DataLoader(parts["data"], size, sampler=sampler, collate_fn=parts["collate"]):
        optimizer.zero_grad()
        mean_loss(parts, batch).backward()
        torch.nn.utils.clip_grad_norm_(module.parameters(), experiment.method.clip)
        optimizer.step()
        scheduler.step()
    with torch.no_grad():
        module.eval()
        loss = mean_loss(parts, parts["collate"](parts["validation"]))
        return {"holdout_loss": loss} | parts.get("evaluate", lambda module: {})(module)


def compare(name, folder):
    example, ours, plain = runpy.run_path(EXAMPLES / name / f"{name}.py"), [], []
    for seed in SEEDS:
        keys = {"seed": seed, "faults": [{"at": 3, "worker": 1, "kind": "kill", "duration": 0.1}]}
        experiment = rennala.load(EXAMPLES / name / "experiment.toml", keys)
        run = rennala.run(experiment, folder / str(seed), report=False)
        events = (run.folder / "events.jsonl").read_text()
        assert run.summary["status"] == "finished" and '"leave"' in events
        samples = sum(row["gradients"] for row in run.rounds) * experiment.problem.samples
        ours.append(run.summary["metrics"][SCORES[name]])
        plain.append(float(plain_loop(example, experiment, samples)[SCORES[name]]))
        moved = max(run.summary["workers"][0][way] for way in ("bytes_sent", "bytes_received"))
        print(
            f"{name}, seed {seed}: {ours[-1]:.3f} against {plain[-1]:.3f}; worker 0 moved "
            f"{moved / experiment.rounds / run.x.nbytes:.3f} trainable models a round",
            flush=True,
        )
    print(f"{name}, {SCORES[name]}: rennala {spread(ours)}, a plain loop {spread(plain)}")
    example["export"](run.folder, folder / "tuned")
    task = "text-generation" if name == "lora" else "text-classification"
    subprocess.run([sys.executable, "-c", OPEN, task, folder / "tuned"], check=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or SCORES:
        with tempfile.TemporaryDirectory() as scratch:
            compare(name, Path(scratch))
