"""A parameter server for machines that are slow, uneven and unreliable.

Train your own loop on several machines:
    distribute      replaces a PyTorch loop's forward and backward passes

Run an experiment:
    load            reads an experiment file, or a dict
    predict         says when each round would end, and returns a Prediction
    simulate, run   train in virtual time or on real processes, and return a Result
    sweep           compares methods, and returns a Study

Write a method:
    Algorithm       decides who computes at which point, and when to stop them
    Method, AsyncMethod, Update     change only a stop rule, a step's weight or the step itself

Bad input raises InputError, and a run that fails raises RunError.

These names are the whole public API. Every submodule, and every `rennala_*` package, is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rennala.api import Prediction, Result, load, predict, run, simulate
    from rennala.loop.distribute import distribute
    from rennala.study.api import Study, sweep
    from rennala_core.errors import InputError, RunError
    from rennala_core.methods.algorithm import Algorithm
    from rennala_core.methods.base import AsyncMethod, Method
    from rennala_core.methods.updates import Update

__all__ = [
    "Algorithm",
    "AsyncMethod",
    "InputError",
    "Method",
    "Prediction",
    "Result",
    "RunError",
    "Study",
    "Update",
    "distribute",
    "load",
    "predict",
    "run",
    "simulate",
    "sweep",
]

# The names load on first use, so that a worker process imports only what it needs.
_HOMES = {
    "Study": "rennala.study.api",
    "sweep": "rennala.study.api",
    "Algorithm": "rennala_core.methods.algorithm",
    "AsyncMethod": "rennala_core.methods.base",
    "Method": "rennala_core.methods.base",
    "InputError": "rennala_core.errors",
    "RunError": "rennala_core.errors",
    "Update": "rennala_core.methods.updates",
    "distribute": "rennala.loop.distribute",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'rennala' has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, "rennala.api")), name)


def __dir__() -> list[str]:
    return __all__
