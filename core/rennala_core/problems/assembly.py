"""A worker's problem, put together from the server's recipe and the worker's own command line.

A recipe holds numbers and a factory's arguments. It never names a file or code to load.
"""

from typing import Any, NamedTuple, TypeAlias

from rennala_core.arrays import Tensors
from rennala_core.data.rows import Rows
from rennala_core.errors import InputError
from rennala_core.problems.base import Problem
from rennala_core.problems.linear import Linear
from rennala_core.problems.synthetic import Chain, Quadratic
from rennala_core.problems.user import UserProblem

Recipe: TypeAlias = dict[str, Any]


class Own(NamedTuple):
    """What a worker brings itself."""

    factory: str | None = None


def assemble(recipe: Recipe, worker: int | None, share: Tensors, own: Own) -> Problem:
    kind = recipe["kind"]
    if own.factory and "args" not in recipe:
        raise InputError(f"the run's problem is the built-in {kind!r}; leave out --problem")
    match kind:
        case "quadratic":
            return Quadratic(recipe["dimension"], recipe["noise"], recipe["keep"])
        case "chain":
            return Chain(recipe["dimension"], recipe["keep"])
        case "logistic" | "least-squares":
            rows = Rows.from_tensors(share)
            return Linear(rows, recipe["classes"], recipe["l2"], recipe["samples"])
    if not own.factory:
        raise InputError(
            f"the run's problem is your own {kind} code, which the server never sends; "
            "start the worker with --problem model.py:make"
        )
    return UserProblem(own.factory, worker, recipe["workers"], recipe["args"])
