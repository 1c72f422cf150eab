"""What follows from several keys together: who steps, what is sent, and how rows are sharded."""

from rennala_core.methods.base import AsyncMethod, Method
from rennala_core.spec.experiment import Experiment, method_of, overlaps
from rennala_core.spec.method import MethodTable
from rennala_core.spec.problems import LinearTable, RowsTable
from rennala_core.spec.update import LocalTable, UpdateTable

LARGEST_SINGLE_UPLOAD = 128 << 10  # bytes; `upload = "auto"` sums the gradients of larger models


def local_table_of(experiment: Experiment) -> LocalTable | None:
    """How workers step, if they do. Under `adapt` they take `[method]`'s update."""
    if not experiment.adapt:
        return experiment.local
    keys = experiment.method.model_dump(include=set(UpdateTable.model_fields))
    return LocalTable(**keys, overlap=True)


def server_table_of(experiment: Experiment) -> MethodTable:
    """How the server steps."""
    method = experiment.method
    return MethodTable(step_size=1.0, average=method.average) if experiment.adapt else method


def update_tables(experiment: Experiment) -> dict[str, UpdateTable]:
    local = {"local": experiment.local} if experiment.local else {}
    return {"method": experiment.method, **local}


def replaced_table(experiment: Experiment) -> tuple[str, UpdateTable]:
    """The table whose update a factory's optimizer takes the place of, and its name."""
    return update_tables(experiment).popitem()


def lateness_of(experiment: Experiment) -> int:
    """How many rounds after their own a worker's steps may still count."""
    return experiment.local.late if experiment.local and not overlaps(experiment) else 0


def bits_of(experiment: Experiment) -> float | None:
    """Under `adapt`, those of the first round."""
    return 1.0 if experiment.adapt else experiment.method.bits


def uploads_sums(experiment: Experiment, model_bytes: int) -> bool:
    if isinstance(method_of(experiment), AsyncMethod):
        return False
    upload = "sum" if local_table_of(experiment) else experiment.method.upload
    return upload == "sum" or (upload == "auto" and model_bytes > LARGEST_SINGLE_UPLOAD)


def may_sum_on_slow_links(experiment: Experiment) -> bool:
    """Whether a worker that is told to send each gradient may keep a sum when its link is full."""
    return experiment.method.upload == "auto" and isinstance(method_of(experiment), Method)


def split_of(experiment: Experiment) -> str | float | None:
    """How the rows are sharded, if they are."""
    problem = experiment.problem
    if not isinstance(problem, RowsTable):
        return None
    if problem.split is None and isinstance(problem, LinearTable):
        return "iid" if method_of(experiment).sharded else None
    return problem.split
