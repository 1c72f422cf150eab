"""The experiment of a script whose workers take local steps."""

import math
from pathlib import Path
from typing import Any

import torch

from rennala.loop.experiment import machines_of
from rennala.script_request import Request
from rennala_core.errors import InputError
from rennala_core.loop.libraries.layer import Outline
from rennala_core.problems.scripts.loaders import Data, data_of, whole_batches_of
from rennala_core.problems.scripts.training import refuse
from rennala_core.spec.epochs import gradients_per_round
from rennala_core.spec.experiment import Experiment

# These keys would end the run, or choose its result, without the script's loop knowing.
STOPPING = "best", "target_loss", "max_time"
_OF_THE_SCRIPT = {*STOPPING, "rounds", "epochs", "problem", "init_from"}


def cluster_of(request: Request, gpus: list[int], accumulation: int, *, is_new: bool) -> Request:
    """Returns the request with its workers, and with the batches in a step."""
    given = request.load()
    if is_new and (said := sorted(given.model_fields_set & _OF_THE_SCRIPT)):
        raise InputError(
            f"`rennala launch` cannot honour `{said[0]}`, because the script decides what is "
            "trained and for how long; remove that key"
        )
    keys = machines_of(request, gpus)
    if "batch_size" not in given.method.model_fields_set:
        keys["method.batch_size"] = accumulation * request.load(keys).listed
    overrides = {k: v for k, v in request.overrides.items() if k not in ("rounds", "epochs")}
    return request._replace(overrides=overrides | keys)


def new_experiment(
    request: Request, outline: Outline, first: int, start: Path | None
) -> Experiment:
    """The script's schedule has `first` steps behind it, and `start` is the model after those."""
    given, data = request.load(), data_of(outline.loader)
    args: dict[str, Any] = {"seed": given.seed, "first": first}
    if data.rows is None:
        data = whole_batches_of(outline.loader)
        args["whole_batches"] = data.rows is not None
    if data.rows is None and outline.counts_epochs and not _draws_with_replacement(data.loader):
        raise refuse(
            "epochs over this loader",
            "its batches cannot be dealt, so each worker would read a fixed part of them, and a "
            "slow worker's part would go unused. Give it a data set with a length and the usual "
            "sampler, or give the trainer max_steps",
        )
    keys: dict[str, Any] = {"init_from": str(start)} if start else {}
    if "seed" not in given.model_fields_set:
        keys["seed"] = torch.initial_seed() % 2**31  # the script's own
    return _experiment(request, outline, data, args, keys)


def resumed_experiment(request: Request, outline: Outline, stored: Experiment) -> Experiment:
    """The stored run keeps its length and its arguments, unless the script now asks for more."""
    args = dict(getattr(stored.problem, "args", {}))
    data = (whole_batches_of if args.get("whole_batches") else data_of)(outline.loader)
    is_longer = outline.steps > args["rounds"]
    outline = outline._replace(steps=max(outline.steps, args["rounds"]))
    experiment = _experiment(request, outline, data, args, {})
    kept = {key: getattr(stored, key) for key in (*STOPPING, "seed", "init_from")}
    if not is_longer:  # its arguments may have gained the one that asks to resume
        kept["problem"] = experiment.problem.model_copy(update={"args": args})
    return experiment.model_copy(update=kept)


def _experiment(
    request: Request, outline: Outline, data: Data, args: dict[str, Any], keys: dict[str, Any]
) -> Experiment:
    if outline.steps == math.inf:
        raise InputError("the script's training has no end, so give its trainer max_steps")
    given = request.load()
    per_round = gradients_per_round(given)
    rounds = int(outline.steps) - args.get("first", 0)
    if data.rows is not None and data.batches:
        keys["epochs"] = rounds / math.ceil(data.batches / per_round)
    else:
        keys["rounds"] = rounds
    if outline.clip and not (given.local or given.method).clip:
        keys["local.clip" if given.local else "method.clip"] = float(outline.clip)
    args = args | {"argv": request.argv, "rounds": int(outline.steps), "per_round": per_round}
    problem = {"kind": "torch", "factory": request.factory, "samples": data.samples, "args": args}
    return request.load(keys | {"problem": problem})


def _draws_with_replacement(loader: Any) -> bool:
    sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
    return bool(getattr(sampler, "replacement", False))
