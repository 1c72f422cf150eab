import subprocess
import sys

from harness import PATIENCE
from hosts import hosts, skip_without_namespaces
from rennala_core.problems.pytorch.devices import pick_device

HOLD = "from rennala_worker.local_rank import *; print(local_rank(), flush=True); input()"


def test_the_workers_of_a_host_take_its_gpus_in_turn_and_a_successor_the_free_one(monkeypatch):
    skip_without_namespaces()
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    monkeypatch.setattr("torch.cuda.device_count", lambda: 2)
    with hosts(1) as (host,):
        held = []

        def gpu_of_another():
            pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
            held.append(subprocess.Popen([*host.prefix, sys.executable, "-c", HOLD], **pipes))
            return pick_device(int(held[-1].stdout.readline()), None).index

        try:
            assert [gpu_of_another() for _ in range(3)] == [0, 1, 0]
            held[1].communicate(b"\n", PATIENCE)
            assert [gpu_of_another() for _ in range(2)] == [1, 1]
        finally:
            for process in held:
                process.kill()
                process.wait(PATIENCE)
