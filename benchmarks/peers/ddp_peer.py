"""DistributedDataParallel for `make bench-train`: gloo, accumulation, and fused Adam."""

from contextlib import nullcontext

import torch
import torch.distributed as dist
from common import SETTING

from models import WORKLOADS
from uneven import make


def rank_main(rank, store):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=2)
    _, samples, batch_size, _ = WORKLOADS[SETTING["args"]["model"]]
    module, rows, loss_fn = make(rank, 2, **SETTING["args"])
    wrapped = torch.nn.parallel.DistributedDataParallel(module, gradient_as_bucket_view=True)
    optimizer = torch.optim.Adam(module.parameters(), 1e-3, fused=True)
    share = SETTING["shares"][rank]
    while True:
        for index in range(share):
            inputs, targets = rows[torch.randint(len(rows), (samples,))]
            with nullcontext() if index == share - 1 else wrapped.no_sync():
                (loss_fn(wrapped(inputs), targets) * 2 / batch_size).backward()
        optimizer.step()
        optimizer.zero_grad()


if __name__ == "__main__":
    torch.multiprocessing.spawn(rank_main, (SETTING["args"]["stamps"] + ".store",), 2)
