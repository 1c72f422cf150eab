"""Workers on a Ray cluster. Ray places and replaces them; gradients still travel over our gRPC.

Each rank is a Ray task that starts an ordinary worker process, so links and faults work as they
do anywhere. When its node dies, Ray runs the task again on another.
"""

import math
import os
import tempfile
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import ray
from ray.exceptions import RayError

from rennala.console import log
from rennala.keys import make_keys, offered_to_the_operator
from rennala.processes.keeping import keep_worker
from rennala.processes.orders import WorkerOrders
from rennala.processes.placement import Placement
from rennala.processes.ray_cluster import connected
from rennala.processes.shipping import Shipped, code_for_workers, with_code
from rennala_core.spec.experiment import Experiment
from rennala_proto.address import Address


class RayPlacement(Placement):
    """Runs each worker as a Ray task, which gets the user's code and a key made for the run."""

    def __init__(self, experiment: Experiment, listen: Address | None, cluster: str) -> None:
        self._experiment = experiment
        self._code = [each._replace(source=None) for each in code_for_workers(experiment)]
        self._tasks: list[Any] = []
        self._codes: dict[Any, int] = {}  # the exit code of each task that has ended
        self._held = ExitStack()
        self._held.enter_context(connected(cluster))
        self._host: str = ray.util.get_node_ip_address()
        self.listen = listen or Address(self._host, 0)
        self._keys = make_keys()
        self.key = self._keys["server"].text
        self.operator_key = self._keys["operator"].text

    def start(self, address: Address) -> None:
        self._held.enter_context(offered_to_the_operator(self._keys["operator"]))
        address = address._replace(host=self._host) if address.is_any else address
        size = self._experiment.listed
        cores = ray.cluster_resources().get("CPU", 0)
        # Ask for at most half of the cluster, so that the workers still fit when nodes are lost.
        cpus = min(1.0, round(cores / size / 2, 3))
        takes_gpu = self._experiment.problem.kind in ("torch", "loop")
        gpus = gpu_fraction(ray.cluster_resources().get("GPU", 0), size) if takes_gpu else 0.0
        task = ray.remote(_hold_rank).options(
            num_cpus=cpus, num_gpus=gpus, max_retries=-1, scheduling_strategy="SPREAD"
        )
        key = self._keys["worker"].text
        code = ray.put(self._code)
        for rank in range(size):
            self._tasks.append(
                task.remote(
                    WorkerOrders(str(address), rank, key=key, device=self.device),
                    code,
                )
            )

    def exit_codes(self) -> list[int | None]:
        running = [task for task in self._tasks if task not in self._codes]
        ended: list[Any] = []
        if running:
            ended, _ = ray.wait(running, num_returns=len(running), timeout=0)
        for task in ended:
            try:
                self._codes[task] = ray.get(task)
            except RayError as error:
                log.error(
                    "Ray could not run a worker; is rennala installed on every node?\n%s", error
                )
                self._codes[task] = 1
        return [self._codes.get(task) for task in self._tasks]

    def stop(self) -> None:
        with self._held:
            if self._tasks:
                _, running = ray.wait(self._tasks, num_returns=len(self._tasks), timeout=2)
                for task in running:
                    ray.cancel(task, force=True)


def gpu_fraction(gpus: float, workers: int) -> float:
    """Returns the fraction of a GPU that each worker reserves. All fit, and none spans two GPUs."""
    # 5 workers on 2 GPUs go 3 to a GPU, so each reserves 0.3333. Ray counts in steps of 0.0001.
    return math.floor(1e4 / math.ceil(workers / gpus)) / 1e4 if gpus >= 1 else 0.0


def _hold_rank(orders: WorkerOrders, code: list[Shipped]) -> int:
    """Keeps one rank's worker going on a Ray node, and returns the worker's exit code."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") == "":
        del os.environ["CUDA_VISIBLE_DEVICES"]  # none was reserved, but a factory may pick one
    with tempfile.TemporaryDirectory(prefix="rennala-") as folder:
        return keep_worker(with_code(orders, code, Path(folder)), threading.Event()) or 0
