"""Three tasks with `adapt = true` beside their plain runs: `make bench-adapt`, or `adapt.py NAME`.

Both are simulated. The plain run has a free network. The other gets a tenth more gradients, on
links where a whole point down and a whole gradient up take ten plain rounds.
"""

import sys
import tempfile
from pathlib import Path

import rennala
from workloads import spread

EXAMPLES = Path(__file__).parent.parent / "examples"
SEEDS = range(3)
SGD = {"method.update": "momentum", "method.step_size": 0.1, "method.batch_size": 32}
# The keys that differ from the example's, the workers' powers, and the metrics.
TASKS = {
    "pytorch": (SGD, (128, 64, 32, 32), ("holdout_loss", "accuracy")),
    "classifier": ({}, (4, 4), ("holdout_loss", "accuracy")),
    "lora": ({}, (4, 4), ("holdout_loss",)),
}


def simulate(name, keys):
    experiment = rennala.load(EXAMPLES / name / "experiment.toml", keys | {"evaluate_every": 10**6})
    with tempfile.TemporaryDirectory() as folder:
        run = rennala.simulate(experiment, Path(folder, "run"), report=False)
        return experiment, run.summary, run.x.nbytes


def compare(name):
    keys, powers, metrics = TASKS[name]
    results = {"plain": [], "adapt": []}
    for seed in SEEDS:
        keys = keys | {"seed": seed, "workers": [{"power": power} for power in powers]}
        experiment, plain, size = simulate(name, keys)
        link = {"bandwidth": 2 * size / (10 * plain["time"] / plain["rounds"])}
        rounds = round(1.1 * experiment.rounds)
        changes = {"adapt": True, "rounds": rounds}
        changes |= {f"workers.{worker}.link": link for worker in range(len(powers))}
        if "rounds" in experiment.problem.args:  # for the factory's scheduler
            changes["problem.args.rounds"] = rounds
        _, adapted, _ = simulate(name, keys | changes)
        print(f"  {adapted['notes'][-1]}", file=sys.stderr)
        for system, summary in ("plain", plain), ("adapt", adapted):
            results[system].append(summary["metrics"] | {"time": summary["time"] / plain["time"]})
    for metric in *metrics, "time":
        cells = (spread([each[metric] for each in runs]) for runs in results.values())
        print(f"| {name} | {metric} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or TASKS:
        compare(name)
