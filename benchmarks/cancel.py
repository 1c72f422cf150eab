"""How soon a cancel frees a worker from a one-second gradient: `python benchmarks/cancel.py`.

The run's only worker is given work again at once. It notes when each gradient has passed its first
layer, on the monotonic clock that we share with it.
"""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import grpc
import torch
from torch import nn

from rennala_proto import rennala_pb2 as pb
from rennala_proto.rennala_pb2_grpc import OperatorStub
from workloads import spread


def deep(worker, workers, log):
    module = nn.Sequential(*(m for _ in range(50) for m in (nn.Linear(256, 256), nn.Tanh())))

    def note(*_):
        with Path(log).open("a") as file:
            print(time.monotonic(), file=file)

    if worker is not None:
        module[0].register_forward_hook(note)
    rows = (torch.randn(4096, 256), torch.randn(4096, 256))
    return module, None if worker is None else rows, nn.MSELoss()


def main(folder):
    log = folder / "starts"
    log.touch()
    (folder / "deep.toml").write_text(
        f'[problem]\nkind = "torch"\nfactory = "{__file__}:deep"\nsamples = 4096\n'
        f'args = {{ log = "{log}" }}\n[method]\nbatch_size = 1000\n[[workers]]\n'
    )
    command = [sys.executable, "-m", "rennala", "run", "deep.toml"]
    run = subprocess.Popen(
        command, cwd=folder, stderr=subprocess.PIPE, stdout=subprocess.DEVNULL, text=True
    )
    address = re.search(r"listening on (\S+)", run.stderr.readline())[1]
    operator = OperatorStub(grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]))

    def next_start():
        seen = len(log.read_text().split())
        while len(starts := log.read_text().split()) == seen:
            time.sleep(0.002)
        return float(starts[seen])

    next_start()
    first, _, third = (next_start() for _ in range(3))
    gradient = (third - first) / 2
    delays = []
    for tenth in range(9):  # the first few fall in the forward pass, and the rest in the backward
        next_start()
        time.sleep(gradient * (tenth + 0.2) / 10)
        asked = time.monotonic()
        operator.Cancel(pb.CancelRequest(worker=0))
        time.sleep(gradient)
        delays.append(min(t for t in map(float, log.read_text().split()) if t > asked) - asked)
    operator.Stop(pb.StopRequest())
    run.communicate()
    print(f"a gradient takes {gradient:.2f} s")
    print(
        f"from the cancel to new work, as a share of that: {spread([d / gradient for d in delays])}"
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
