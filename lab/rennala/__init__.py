"""A parameter server for machines that are slow, uneven and unreliable.

The names in `__all__` are the whole public API. Every submodule, and every `rennala_*` package, is
private. The names load on first use, so that a worker process imports only what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rennala.api import Prediction, Result, load, predict, run, simulate
    from rennala.loop.distribute import distribute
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
    "Update",
    "distribute",
    "load",
    "predict",
    "run",
    "simulate",
]

_HOMES = {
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
