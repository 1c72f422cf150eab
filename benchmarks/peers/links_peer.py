"""One rank of a peer in `make bench-links`: `links_peer.py JSON RANK`.

Rank 0 saves its model after each round, in a file named for the time.
"""

import os
import sys
import time
from contextlib import nullcontext
from datetime import timedelta

import torch
import torch.distributed as dist
from common import SETTING, next_deadline
from safetensors.torch import save_file
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_hook
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.distributed.optim import PostLocalSGDOptimizer

from lm_task import Setting, Task, adam

RANK, TUNED = int(sys.argv[2]), Setting(*SETTING["tuned"])
QUOTA, PATIENCE = TUNED.quotas[RANK], timedelta(seconds=600)


def ddp(task, optimizer):
    wrapped = torch.nn.parallel.DistributedDataParallel(task.module, gradient_as_bucket_view=True)
    wrapped.register_comm_hook(None, fp16_compress_hook)

    def gradient(index, generator, wait):
        last = index == QUOTA - 1
        with nullcontext() if last else wrapped.no_sync():
            loss = task.loss(wrapped, generator) * dist.get_world_size() / TUNED.batch_size
            wait()  # the all-reduce is inside the backward pass, which so runs a little late
            loss.backward()
        if last:
            optimizer.step()
            optimizer.zero_grad()

    return gradient


def stepping(task, optimizer):
    def gradient(index, generator, wait):
        optimizer.zero_grad()
        task.loss(task.module, generator).backward()
        wait()
        optimizer.step()

    return gradient


def post_local(task, optimizer):
    averager = PeriodicModelAverager(period=QUOTA, warmup_steps=QUOTA - 1)
    return stepping(task, PostLocalSGDOptimizer(optimizer, averager))


def diloco(task, optimizer):
    from torchft import Manager, ProcessGroupGloo
    from torchft.local_sgd import DiLoCo

    address = SETTING["addresses"][RANK]
    task.store = dist.TCPStore(address, 0, is_master=True, wait_for_workers=False)
    manager = Manager(
        ProcessGroupGloo(PATIENCE),
        lambda state: None,
        dict,
        min_replica_size=len(TUNED.quotas),
        use_async_quorum=False,
        timeout=PATIENCE,
        quorum_timeout=PATIENCE,
        rank=0,
        world_size=1,
        store_addr=address,
        store_port=task.store.port,
        lighthouse_addr=SETTING["lighthouse"],
        replica_id=f"rank{RANK}",
        hostname=address,
        init_sync=False,
    )
    outer = torch.optim.SGD(task.module.parameters(), *TUNED.outer, nesterov=True)
    options = {"pin_memory": False, "use_bucketization": True}
    DiLoCo(manager, [task.module], optimizer, outer, QUOTA, **options).__enter__()
    return stepping(task, optimizer)


def main():
    torch.set_num_threads(1)
    master, size = f"tcp://{SETTING['addresses'][0]}:29500", len(TUNED.quotas)
    dist.init_process_group("gloo", master, PATIENCE, size, RANK)
    task, generator = (
        Task(SETTING["seed"]),
        torch.Generator().manual_seed(9 * SETTING["seed"] + RANK),
    )
    optimizer, scheduler = adam(task.module, TUNED.step_size, TUNED.rounds)
    gradient = {"ddp": ddp, "post-local": post_local, "diloco": diloco}[TUNED.system](
        task, optimizer
    )
    dist.barrier()
    epoch = time.monotonic()
    for _ in range(TUNED.rounds):
        due = time.monotonic() - epoch
        for index in range(QUOTA):
            due = next_deadline(SETTING, RANK, due)
            gradient(
                index, generator, lambda at=epoch + due: time.sleep(max(0, at - time.monotonic()))
            )
        scheduler.step()
        if RANK == 0:
            name = f"{SETTING['snapshots']}/{time.monotonic() - epoch:.3f}.safetensors"
            save_file(task.module.state_dict(), name)
            if time.monotonic() - epoch > SETTING["limit"]:
                break
    os._exit(0)


if __name__ == "__main__":
    main()
