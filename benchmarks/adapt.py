"""Three tasks with `adapt = true` beside their plain runs: `make bench-adapt`, or `adapt.py NAME`.

Both are simulated. The plain run has a free network. The other gets a tenth more gradients, on
links where a whole point down and a whole gradient up take ten plain rounds.
"""

import sys
import tempfile
from pathlib import Path

import rennala
from rennala.scripts.experiment import Request, experiment_of
from rennala_core.problems.scripts.running import training_of
from workloads import spread

EXAMPLES = Path(__file__).parent.parent / "examples"
SEEDS = range(3)
SGD = {"method.update": "momentum", "method.step_size": 0.1, "method.batch_size": 32}
# The keys that differ from the example's, the workers' powers, and the metrics.
TASKS = {
    "pytorch": (SGD, (128, 64, 32, 32), ("holdout_loss", "accuracy")),
    "classifier": ({}, (4, 4), ("eval_loss", "eval_accuracy")),
    "lora": ({}, (4, 4), ("eval_loss",)),
}


def experiment_for(name, keys, longer):
    if name == "pytorch":
        file = EXAMPLES / name / "experiment.toml"
        return rennala.load(file, keys | {"rounds": round(longer * rennala.load(file).rounds)})
    script = EXAMPLES / name / f"{name}.py"
    argv = [f"--seed={keys['seed']}", f"--epochs={longer}", f"--output={tempfile.gettempdir()}"]
    return experiment_of(training_of(script, argv), Request(script, argv, None, keys))


def simulate(name, keys, longer=1):
    experiment = experiment_for(name, keys | {"evaluate_every": 10**6}, longer)
    with tempfile.TemporaryDirectory() as folder:
        run = rennala.simulate(experiment, Path(folder, "run"), report=False)
        return run.summary, run.x.nbytes


def compare(name):
    keys, powers, metrics = TASKS[name]
    results = {"plain": [], "adapt": []}
    for seed in SEEDS:
        keys = keys | {"seed": seed, "workers": [{"power": power} for power in powers]}
        plain, size = simulate(name, keys)
        link = {"bandwidth": 2 * size / (10 * plain["time"] / plain["rounds"])}
        links = {f"workers.{worker}.link": link for worker in range(len(powers))}
        adapted, _ = simulate(name, keys | links | {"adapt": True}, longer=1.1)
        print(f"  {adapted['notes'][-1]}", file=sys.stderr)
        for system, summary in ("plain", plain), ("adapt", adapted):
            results[system].append(summary["metrics"] | {"time": summary["time"] / plain["time"]})
    for metric in *metrics, "time":
        cells = (spread([each[metric] for each in runs]) for runs in results.values())
        print(f"| {name} | {metric} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or TASKS:
        compare(name)
