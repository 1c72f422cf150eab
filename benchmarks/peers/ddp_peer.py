"""DistributedDataParallel for `make bench-train`: gloo, accumulation, and fused Adam."""

import tempfile
import time
from contextlib import nullcontext

import torch
import torch.distributed as dist
from common import SETTING

from models import WORKLOADS
from uneven import make


def rank_main(rank, store):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=2)
    _, samples, batch_size, _ = WORKLOADS[SETTING["model"]]
    module, rows, loss_fn = make(rank, 2, SETTING["model"], SETTING["slow"])
    wrapped = torch.nn.parallel.DistributedDataParallel(module, gradient_as_bucket_view=True)
    optimizer = torch.optim.Adam(module.parameters(), 1e-3, fused=True)
    share = SETTING["shares"][rank]
    for round in range(SETTING["rounds"]):
        if round == SETTING["warm_up"]:
            began = time.monotonic()
        for index in range(share):
            inputs, targets = rows[torch.randint(len(rows), (samples,))]
            with nullcontext() if index == share - 1 else wrapped.no_sync():
                (loss_fn(wrapped(inputs), targets) * 2 / batch_size).backward()
        optimizer.step()
        optimizer.zero_grad()
    if rank == 0:
        print(f"seconds {time.monotonic() - began}", flush=True)
    dist.destroy_process_group()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(rank_main, (f"{folder}/store",), 2)
