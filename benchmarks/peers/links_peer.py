"""One rank of a peer in `make bench-links`: `links_peer.py JSON RANK`.

After each exchange, one rank saves the shared model in a file named for the time. The run is over
when any rank exits: the one that saved the last model, or any at the time limit.
"""

import os
import sys
import threading
import time
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
from common import SETTING, next_deadline
from safetensors.torch import save_file

from lm_task import SAMPLES, Setting, Task, adam, fragments, power_sgd

RANK, TUNED = int(sys.argv[2]), Setting(*SETTING["tuned"])
ADDRESS, WORKERS = SETTING["addresses"][RANK], len(SETTING["addresses"])
STEPS, DELAY, GRADIENTS = TUNED.part(RANK)
PATIENCE = timedelta(seconds=600)
GRACE = 0.01  # seconds of lateness that are put down to the cores that the ranks share


class Worker:
    """It computes at full speed, and then waits until its power would have let it finish."""

    def __init__(self):
        self.task = Task(SETTING["seed"])
        self.generator = torch.Generator().manual_seed(9 * SETTING["seed"] + RANK)
        self.optimizer, self.scheduler = adam(self.task.module, TUNED.step_size, TUNED.exchanges)
        self.epoch = self.due = 0.0

    def begin(self):
        self.task.loss(self.task.module, torch.Generator()).backward()  # the first one is slow
        dist.barrier()
        self.epoch = time.monotonic()
        threading.Timer(SETTING["limit"], os._exit, [0]).start()

    def now(self):
        return time.monotonic() - self.epoch

    def backward(self, module, gradients, weight=1):
        if self.now() > self.due + GRACE:
            self.due = self.now()
        for _ in range(gradients):
            self.due = next_deadline(SETTING, RANK, self.due)
        self.optimizer.zero_grad()
        (weight * self.task.loss(module, self.generator, gradients)).backward()

    def wait(self):
        time.sleep(max(0, self.due - self.now()))

    def local_gradient(self):
        self.backward(self.task.module, GRADIENTS)
        self.wait()

    def save(self, tensors, exchanges):
        path = Path(SETTING["snapshots"], f"{self.now():.3f}.partial")
        save_file(dict(zip(self.task.module.state_dict(), tensors, strict=True)), path)
        path.rename(path.with_suffix(".safetensors"))
        if exchanges >= TUNED.exchanges:
            os._exit(0)


def powersgd(worker):
    module, quota = worker.task.module, STEPS * GRADIENTS
    wrapped = power_sgd(module, TUNED.rank, before=worker.wait)
    worker.begin()
    for done in range(1, TUNED.rounds + 1):
        worker.backward(wrapped, quota, weight=WORKERS * quota / TUNED.batch_size)
        worker.optimizer.step()
        worker.scheduler.step()
        if RANK == 0:
            worker.save(module.parameters(), done)


def diloco(worker):
    from torchft import Manager, ProcessGroupGloo
    from torchft.checkpointing.pg_transport import PGTransport
    from torchft.local_sgd import DiLoCo

    module = worker.task.module
    store = dist.TCPStore(ADDRESS, 0, is_master=True, wait_for_workers=False)
    group = ProcessGroupGloo(PATIENCE)
    manager = Manager(
        group,
        module.load_state_dict,  # a replica that fell behind keeps its own Adam, to save bytes
        module.state_dict,
        min_replica_size=WORKERS if TUNED.waits else 1,
        use_async_quorum=False,
        timeout=PATIENCE,
        quorum_timeout=PATIENCE,
        rank=0,
        world_size=1,
        store_addr=ADDRESS,
        store_port=store.port,
        lighthouse_addr=SETTING["lighthouse"],
        replica_id=f"rank{RANK}",
        hostname=ADDRESS,
        init_sync=False,
        # The default, HTTP, finds a peer by its host's name, which the namespaces share.
        checkpoint_transport=PGTransport(group, PATIENCE, torch.device("cpu")),
    )
    parts, momentum = fragments(module, TUNED.fragments), TUNED.momentum
    outers = [
        torch.optim.SGD(part, TUNED.outer_step_size, momentum, nesterov=momentum > 0)
        for part in parts
    ]
    shared = {parameter: parameter.detach().clone() for parameter in module.parameters()}

    def stepped(outer, *_):
        """Only now does the fragment hold the shared parameters, unmixed with this replica's."""
        shared.update({x: x.detach().clone() for x in outer.param_groups[0]["params"]})
        while worker.scheduler.last_epoch < manager.current_step():
            worker.scheduler.step()
        if manager.participating_rank() == 0:
            worker.save(shared.values(), manager.current_step())

    for outer in outers:
        outer.register_step_post_hook(stepped)
    # `should_quantize` needs Triton and a GPU, and does nothing without them.
    with DiLoCo(
        manager,
        parts,
        worker.optimizer,
        outers,
        STEPS * TUNED.fragments,
        pin_memory=False,
        use_bucketization=True,
        fragment_sync_delay=DELAY,
        fragment_update_alpha=TUNED.alpha,
    ):
        worker.begin()
        while manager.current_step() < TUNED.exchanges:
            worker.local_gradient()
            worker.optimizer.step()


def averaging(worker):
    import hivemind
    from hivemind.compression import Float16Compression

    def join(peers):
        return hivemind.DHT(peers, host_maddrs=[f"/ip4/{ADDRESS}/tcp/0"], start=True)

    dht = join(None) if RANK == 0 else None
    first = [dht and [str(address) for address in dht.get_visible_maddrs()]]
    dist.broadcast_object_list(first)
    optimizer = hivemind.Optimizer(
        dht=dht or join(first[0]),
        run_id="links",
        target_batch_size=TUNED.batch_size * SAMPLES,
        batch_size_per_step=GRADIENTS * SAMPLES,
        optimizer=worker.optimizer,
        scheduler=worker.scheduler,
        use_local_updates=True,
        state_averaging_compression=Float16Compression(),
        load_state_compression=Float16Compression(),
        matchmaking_time=3,
        next_chunk_timeout=15,
        averager_opts={"target_group_size": WORKERS, "request_timeout": 2},
        tracker_opts={"default_refresh_period": 0.5, "max_refresh_period": 1},
        verbose=True,
    )
    worker.begin()
    saved = 0
    while True:
        worker.local_gradient()
        ended = optimizer.local_epoch
        optimizer.step()  # it first waits for the averaging that the last epoch's end began
        if RANK == 0 and ended > saved:
            with optimizer.state_averager.get_tensors() as averaged:
                worker.save(averaged, saved := ended)


if __name__ == "__main__":
    torch.set_num_threads(1)
    dist.init_process_group(
        "gloo", f"tcp://{SETTING['addresses'][0]}:29500", PATIENCE, WORKERS, RANK
    )
    try:
        {"powersgd": powersgd, "diloco": diloco, "hivemind": averaging}[TUNED.system](Worker())
    except Exception:
        sys.excepthook(*sys.exc_info())
        os._exit(1)  # a plain exit would wait for the timer
    threading.Event().wait()
