"""The main paths on the device that TEST_DEVICE names. test_device.py runs this as a script."""

import json
import os
import sys
from pathlib import Path

import torch
from torch import nn

DEVICE = os.environ.get("TEST_DEVICE", "fake")
if DEVICE == "fake":
    from fake_gpu import COUNT


class Net(nn.Module):
    """Two types of buffer, one that two layers share, and frozen and unused parameters."""

    def __init__(self):
        super().__init__()
        self.first, self.norm, self.last = nn.Linear(8, 300), nn.BatchNorm1d(300), nn.Linear(300, 2)
        self.first.register_buffer("scale", torch.full((1,), 2.0))
        self.last.register_buffer("scale", self.first.scale)
        self.unused = nn.Parameter(torch.ones(3))
        self.first.bias.requires_grad_(False)

    def forward(self, inputs):
        return self.last(self.norm(self.first(inputs * self.first.scale)).tanh()) * self.last.scale


def make(worker, workers, own=False):
    inputs = torch.randn(64, 8)
    parts = {
        "module": Net(),
        "data": (inputs, inputs[:, :2]),
        "loss": lambda module, batch: (module(batch[0]) - batch[1]).square().mean(),
    }
    return parts | ({"optimizer": lambda m: torch.optim.SGD(m.parameters(), 0.001)} if own else {})


def experiment(method=None, own=False, **keys):
    problem = {"kind": "torch", "factory": f"{__file__}:make", "args": {"own": own}}
    method = (
        {"batch_size": 8, "upload": "sum"} | ({} if own else {"step_size": 0.001}) | (method or {})
    )
    usual = {} if "epochs" in keys else {"rounds": 3}
    return usual | {"problem": problem, "method": method, "workers": [{"power": 100}]} | keys


PATHS = {
    "sums": experiment(workers=[{"power": 100, "link": {"delay": 0.001}}]),
    "single gradients": experiment({"upload": "each"}),
    "epochs": experiment(epochs=2, workers=[{"power": 100}, {"power": 40}]),
    "local steps": experiment({"precision": "int8", "step_size": 1}, local={"step_size": 0.001}),
    "its own optimizer": experiment(own=True, local={}),
    "adapt": experiment(own=True, adapt=True),
}


def main(folder):
    from rennala import Result, load
    from rennala_core.problems.task import Hardware
    from rennala_core.runs.simulate import Simulation

    results = {}
    for name, document in PATHS.items():
        for device in "cpu", DEVICE:
            simulation = Simulation(load(document), folder / f"{name}-{device}")
            simulation._task.hardware = dict.fromkeys(range(2), Hardware(device))
            counts = []

            def count(summary, counts=counts):
                counts.append(dict(COUNT) if DEVICE == "fake" else {})
                return True

            simulation.run(count)
        cpu, ours = (Result(folder / f"{name}-{device}").x for device in ("cpu", DEVICE))
        last = (
            {key: value - counts[-2].get(key, 0) for key, value in counts[-1].items()}
            if counts[1:]
            else {}
        )
        results[name] = last | {"model bytes": cpu.nbytes, "gap": float(abs(cpu - ours).max())}
    print(json.dumps(results))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
