"""The experiment of a script that keeps its own loop, and the part that its process plays."""

import torch

from rennala.loop.shared_steps import Role
from rennala.processes.orders import LaunchOptions
from rennala.processes.ssh.commands import Hosts
from rennala.script_request import Request
from rennala_core.errors import InputError
from rennala_core.spec.cluster import emulations_of
from rennala_core.spec.experiment import Experiment, has_free_network
from rennala_core.spec.method import MethodTable

_WORKERS_ON_A_CPU = 2
# The keys that are about machines. Every other key is about training, which the script decides.
_HONOURED = {
    "seed",
    "workers",
    "min_workers",
    "max_workers",
    "stall_timeout",
    "checkpoint_every",
    "shared_memory",
    "tensorboard",
    "server_link",
    "faults",
    "chaos",
}


def experiment_of(request: Request, gpus: list[int], accumulation: int | None) -> Experiment:
    """`gpus` are those that the script asks for. `accumulation` is its trainer's, if it has one."""
    given = request.load()
    said = given.model_fields_set | {f"method.{key}" for key in given.method.model_fields_set}
    said -= {"method", *(["method.name"] if given.method.name == MethodTable().name else [])}
    honoured = _HONOURED | ({"method.batch_size"} if accumulation else set())
    if unhonoured := sorted(said - honoured):
        raise InputError(
            f"`rennala launch` cannot honour `{unhonoured[0]}`, because the script's own loop "
            "takes the steps; remove that key. To study methods on a model, write a factory for it"
        )
    keys = machines_of(request, gpus)
    args: dict[str, object] = {"argv": request.argv}
    if accumulation:
        is_fixed = "method.batch_size" in said
        listed = request.load(keys).listed
        args["batches"] = given.method.batch_size if is_fixed else accumulation * listed
    return request.load(
        keys | {"problem": {"kind": "loop", "factory": request.factory, "args": args}}
    )


def machines_of(request: Request, gpus: list[int]) -> dict[str, object]:
    """Returns the keys for the workers that the user has not named."""
    if "workers" in request.load().model_fields_set:
        return {}
    return {"workers": [{"count": request.workers or len(gpus) or _WORKERS_ON_A_CPU}]}


def gpus_for(device: torch.device) -> list[int]:
    """A script that names a GPU other than the first has chosen that one, and gets no other."""
    if device.type == "cpu":
        return []
    if device.type == "cuda" and not device.index:
        return list(range(torch.cuda.device_count()))
    return [device.index or 0]


def role_of(experiment: Experiment, options: LaunchOptions) -> Role:
    hosts = Hosts.of(options)
    is_here = not options.ray and (hosts is None or any(map(hosts.is_here, hosts.names)))
    has_power = any(group.power for group in experiment.workers)
    computes = is_here and not (experiment.workers[0].power or 0 in emulations_of(experiment))
    # Faults and powers are timed from the first step, so an experiment waits for all its workers.
    is_experiment = has_power or not has_free_network(experiment)
    needed = experiment.needed if is_experiment or experiment.min_workers else 1
    return Role(
        computes=computes,
        waits_for=needed - 1 if computes else needed,
        may_have_helpers=experiment.size > 1 or not computes,
        stall_timeout=experiment.stall_timeout,
    )
