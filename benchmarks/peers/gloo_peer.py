"""Synchronous SGD on PyTorch's all-reduce: each rank sums its quota, then one collective."""

import tempfile
import time

import numpy as np
import torch
import torch.distributed as dist
from common import SETTING, STEP_SIZE, finish, local_sum


def rank_main(rank, store):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=len(SETTING["powers"]))
    x = np.zeros(SETTING["parameters"], np.float32)
    dist.all_reduce(torch.from_numpy(x))  # warm up
    clock = torch.tensor([time.monotonic()], dtype=torch.float64)
    dist.broadcast(clock, 0)
    epoch = clock.item()
    for _ in range(SETTING["rounds"]):
        total = local_sum(SETTING, rank, x, epoch)
        dist.all_reduce(torch.from_numpy(total))
        total *= STEP_SIZE / sum(SETTING["quotas"])
        x -= total
    if rank == 0:
        finish(SETTING, x, time.monotonic() - epoch)
    dist.destroy_process_group()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(rank_main, (f"{folder}/store",), len(SETTING["powers"]))
