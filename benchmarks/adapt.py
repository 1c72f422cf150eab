"""The convolutional example with `adapt = true`, beside its plain run: `make bench-adapt`.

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
POWERS = 128, 64, 32, 32


def simulate(keys, longer=1):
    file = EXAMPLES / "pytorch" / "experiment.toml"
    rounds = round(longer * rennala.load(file).rounds)
    experiment = rennala.load(file, keys | {"rounds": rounds, "evaluate_every": 10**6})
    with tempfile.TemporaryDirectory() as folder:
        run = rennala.simulate(experiment, Path(folder, "run"), report=False)
        return run.summary, run.x.nbytes


def compare():
    results = {"plain": [], "adapt": []}
    for seed in SEEDS:
        keys = SGD | {"seed": seed, "workers": [{"power": power} for power in POWERS]}
        plain, size = simulate(keys)
        link = {"bandwidth": 2 * size / (10 * plain["time"] / plain["rounds"])}
        links = {f"workers.{worker}.link": link for worker in range(len(POWERS))}
        adapted, _ = simulate(keys | links | {"adapt": True}, longer=1.1)
        print(f"  {adapted['notes'][-1]}", file=sys.stderr)
        for system, summary in ("plain", plain), ("adapt", adapted):
            results[system].append(summary["metrics"] | {"time": summary["time"] / plain["time"]})
    for metric in "holdout_loss", "accuracy", "time":
        cells = (spread([each[metric] for each in runs]) for runs in results.values())
        print(f"| {metric} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    compare()
