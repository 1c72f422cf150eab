"""Builds a `Problem` from the server's recipe and the worker's own command line."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rennala_core.arrays import Array, Tensors, frozen
from rennala_core.data.profiles import Encoding, check_fits, profile_of
from rennala_core.data.rows import Rows
from rennala_core.errors import InputError
from rennala_core.plugins import code_digest, load_object, script_in
from rennala_core.problems.base import Problem
from rennala_core.problems.linear import Linear
from rennala_core.problems.recipe import Recipe
from rennala_core.problems.synthetic import Chain, Quadratic
from rennala_core.problems.user import UserProblem, call_factory


class WorkerInputs(NamedTuple):
    """What a worker supplies itself, because the server never names code or files to load."""

    factory: str | None = None  # --problem
    data: str | None = None  # --data
    device: str | None = None  # --device
    argv: list[str] | None = None  # a script's arguments, in place of those that the server sends
    # Given the number of GPUs on this host, returns the worker's index among the host's workers.
    local_rank: Callable[[int], int] | None = None
    own_code: bool = False  # --own-code: the factory is meant to differ from the server's
    micro_batch: int | None = None  # --micro-batch, by which this worker alone cuts its pieces
    plugins: Sequence[str] = ()  # the user's algorithm and cost functions, if the run needs them

    def plugin_like(self, digest: str, what: str) -> str:
        """Returns the worker's own copy of the code that the server has named by a digest."""
        for reference in self.plugins:
            if code_digest(reference) == digest:
                return reference
        if self.plugins:
            own = ", ".join(Path(each).name for each in self.plugins)
            raise InputError(
                f"the run's {what} is not the same as this worker's {own}; copy the server's files"
            )
        raise InputError(
            f"this worker needs the run's {what}, which the server never sends; give it the same "
            "files, and start it with --problem experiment.toml"
        )


def assemble(recipe: Recipe, worker: int | None, sent: Tensors, own: WorkerInputs) -> Problem:
    """Builds the problem of worker number `worker`, or the server's problem if `worker` is None.

    `sent` holds the tensors that the server sent. A built-in problem takes its rows from there. A
    factory's problem ignores `sent` here, and is given it later through `Problem.adopt`.
    """
    if own.micro_batch:
        raise InputError("--micro-batch is not for a run whose workers take local steps")
    if recipe.has_factory:
        problem = _from_factory(recipe, worker, own)
    else:
        problem = _built_in(recipe, sent, own)
    if recipe.kind != "torch":  # a TorchProblem completes the conventions itself
        problem.conventions = recipe.conventions
    return problem


def fingerprint_of(problem: Problem, x: Array) -> Array | None:
    """Returns the problem's fingerprint at `x`, or None if it has none or the user's code raises.

    The error is dropped here, because the worker's first real gradient will report it.
    """
    with suppress(InputError), np.errstate(all="ignore"):
        return problem.fingerprint(frozen(x))
    return None


def _built_in(recipe: Recipe, sent: Tensors, own: WorkerInputs) -> Problem:
    kind = recipe.kind
    if own.factory:
        remedy = "give --problem experiment.toml" if recipe.work else "leave out --problem"
        raise InputError(f"the run's problem is the built-in {kind!r}; {remedy}")
    if kind in ("logistic", "least-squares"):
        assert recipe.encoding is not None
        classes = len(recipe.encoding["classes"] or ())
        return Linear(_rows(recipe, recipe.encoding, sent, own), classes, recipe.l2, recipe.samples)
    if own.data:
        raise InputError(f"the run's problem, {kind!r}, has no data; leave out --data")
    if kind == "quadratic":
        return Quadratic(recipe.dimension, recipe.noise, recipe.keep)
    return Chain(recipe.dimension, recipe.keep)


def _rows(recipe: Recipe, encoding: Encoding, sent: Tensors, own: WorkerInputs) -> Rows:
    """Returns the rows of the worker's own `--data` file, or else the rows that the server sent."""
    if own.data:
        from rennala_core.data.encoding import encode
        from rennala_core.data.sources import read_source

        source = read_source(own.data, recipe.reading)
        for note in source.notes:
            logging.getLogger("rennala").info("%s: %s", own.data, note)
        remedy = f'to fit the model to {own.data}, set data = "workers", and leave out min_workers'
        check_fits(profile_of(source, recipe.reading), encoding, remedy)
        return encode(source, encoding)
    if not sent:
        raise InputError("this run's data stays at its workers; start this one with --data FILE")
    return Rows.from_tensors(sent)


def _from_factory(recipe: Recipe, worker: int | None, own: WorkerInputs) -> Problem:
    """Calls the user's factory, or runs their script, and wraps the result as a `Problem`."""
    if not (factory := own.factory):
        raise InputError(
            f"the run's problem is your own {recipe.kind} code, which the server never sends; "
            "start the worker with --problem model.py:make"
        )
    args: dict[str, Any] = recipe.args | ({"data": own.data} if own.data else {})
    # The factory sees only the numbers of listed workers, so a spare worker reuses one of those.
    listed = None if worker is None else worker % recipe.workers
    make = partial(call_factory, factory, listed, recipe.workers, args)
    if recipe.kind == "python":
        return UserProblem(factory, make(), on_server=worker is None)
    if find_spec("torch") is None:
        raise InputError("the problem needs PyTorch; install the extra: pip install '.[torch]'")
    import torch

    from rennala_core.problems.pytorch.devices import pick_device
    from rennala_core.problems.pytorch.problem import TorchProblem

    rank = own.local_rank(torch.cuda.device_count()) if own.local_rank else worker
    device = pick_device(rank, own.device)
    if (path := script_in(factory)) is None:
        return TorchProblem(load_object(factory), make, recipe, worker, device)
    if "argv" not in args:
        raise InputError("the run is not one of `rennala launch`; join it with `rennala worker`")
    from rennala_core.problems.scripts.factory import ScriptFactory

    script = ScriptFactory(path)
    if own.argv is not None:
        args = args | {"argv": own.argv}
    run = partial(script, listed, recipe.workers, **args)
    return TorchProblem(script, run, recipe, worker, device)
