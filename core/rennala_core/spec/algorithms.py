"""What follows when the method is an `Algorithm`, and which of the user's code workers need."""

import inspect

from rennala_core.errors import InputError
from rennala_core.methods.algorithm import BUILT_IN, DEFAULT_WORK, Algorithm
from rennala_core.plugins import code_digest, where
from rennala_core.spec.experiment import Experiment, method_of


def work_of(experiment: Experiment) -> str:
    """Returns how workers find the algorithm's `work`, or "" for another kind of method.

    Raises InputError for the keys that an algorithm decides for itself.
    """
    if not isinstance(algorithm := method_of(experiment), Algorithm):
        return ""
    table = experiment.method
    is_given = {
        "epochs": experiment.epochs is not None,
        "method.precision": table.precision != "full",
        "method.upload": table.upload != "auto",
    }
    for key in filter(is_given.get, is_given):
        raise InputError(
            f"{key}: is not for {table.name}, which decides for itself which rows its workers take "
            "and what they send; remove that key"
        )
    if type(algorithm).work is Algorithm.work:
        return DEFAULT_WORK
    work = type(algorithm).work
    if next(iter(inspect.signature(work).parameters), None) == "self":
        raise InputError(
            f"{work.__qualname__} ({where(work)}) takes `self`, but it runs on a worker, which has "
            "no instance; mark it @staticmethod, and give run.send() whatever it needs"
        )
    return table.name if table.name in BUILT_IN else code_digest(table.name)


def plugins_for_workers(experiment: Experiment) -> list[str]:
    """Returns the user's code that workers run beside a factory: cost functions and `work`."""
    costs = (group.cost.function for group in experiment.workers if group.cost)
    is_own = work_of(experiment) not in ("", DEFAULT_WORK, *BUILT_IN)
    return [*dict.fromkeys(filter(None, costs)), *([experiment.method.name] if is_own else [])]
