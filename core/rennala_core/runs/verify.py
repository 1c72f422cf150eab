"""Recomputing a run serially from its record, and comparing it round by round.

The last point alone would not do, because SGD forgets an early mistake.
"""

from typing import NamedTuple

import numpy as np
from safetensors import SafetensorError

from rennala_core.arrays import Array
from rennala_core.errors import InputError, RunError
from rennala_core.folder import files
from rennala_core.folder.entry import Entry
from rennala_core.folder.reader import RunFolder
from rennala_core.folder.tensors import load_checkpoint, load_start
from rennala_core.learning.learner import Stepped
from rennala_core.learning.replay import Replay
from rennala_core.methods.base import AsyncMethod, Method
from rennala_core.methods.counts import Counts
from rennala_core.problems.task import Task
from rennala_core.spec.experiment import method_of

TOLERANCE = {"float32": 1e-4, "float64": 1e-9}  # relative


class Verified(NamedTuple):
    rounds: int
    gradients: int
    difference: float  # the largest seen, relative
    tolerance: float


def verify(run: RunFolder) -> Verified:
    """Raises RunError, naming the first round that differs."""
    experiment, checkpoint = run.experiment, load_checkpoint(run.path)
    ended = run.summary.status not in ("running", "failed")
    rounds = run.summary.rounds if ended else checkpoint.rounds
    last_use = _check_bookkeeping(run, method_of(experiment), rounds, exactly=ended)
    if private := [event.worker for event in run.events if event.private]:
        raise RunError(
            f"its bookkeeping is sound, but its gradients cannot be checked: worker {private[0]} "
            "used private data, which never left its machine"
        )
    task = Task(experiment, run.encoding)
    start = load_start(run.path)
    try:
        task.go_on_from(start)
    except InputError as error:
        raise RunError(str(error)) from None
    replay = Replay(experiment, task, start.x)
    tolerance, worst, gradients = TOLERANCE[replay.model.x.dtype.name], 0.0, 0
    live = {1}
    for number, entry in zip(range(1, rounds + 1), run.entries(), strict=False):
        if not all(task.for_worker(worker).repeatable for worker in entry.step.weights):
            raise RunError(
                "its bookkeeping is sound, but its gradients cannot be checked: the factory's "
                "data is a stream, whose batches cannot be drawn again"
            )
        difference = _difference(replay.advance(entry.step), entry, replay.magnitude)
        if not difference <= tolerance:
            raise RunError(
                f"round {number}: the recomputed gradient differs from the recorded one by "
                f"{difference:.2g} of its size, and the tolerance is {tolerance:g}"
            )
        worst, gradients = max(worst, difference), gradients + sum(entry.step.counts.values())
        live.add(number + 1)
        live -= {draws.round for draws in entry.step.used if last_use[draws.round] == number}
        live -= {number} - last_use.keys()
        replay.points.keep_only(lambda: live)  # noqa: B023
    _compare(files.CHECKPOINT, checkpoint.x, replay.model.x, tolerance)
    if ended:
        _compare_result(run, task, replay.model.result, tolerance)
    return Verified(rounds, gradients, worst, tolerance)


def _check_bookkeeping(
    run: RunFolder, method: Method | AsyncMethod, rounds: int, exactly: bool
) -> dict[int, int]:
    """Check all that needs no gradient. Returns the last round in which each point is used."""
    last_use: dict[int, int] = {}
    rows, entries = iter(run.rounds), run.entries()
    for number in range(1, rounds + 1):
        row, entry = next(rows, None), next(entries, None)
        if row is None or entry is None or not row["round"] == entry.step.round == number:
            raise RunError(f"round {number}: is missing from the logs, or out of order")
        counts = entry.step.counts
        if row["counts"] != counts or row["gradients"] != sum(counts.values()):
            raise RunError(f"round {number}: the counts in {files.ROUNDS} are not those recorded")
        if flaw := _flaw(entry, method):
            raise RunError(f"round {number}: {flaw}")
        last_use |= {draws.round: number for draws in entry.step.used}
    if exactly and (next(rows, None) or next(entries, None)):
        raise RunError(
            f"round {rounds + 1}: is in the logs, but the run ended after round {rounds}"
        )
    return last_use


def _flaw(entry: Entry, method: Method | AsyncMethod) -> str | None:
    step, ends = entry.step, dict[int, int]()
    for draws in step.used:
        if not (
            0 <= draws.worker < method.workers and draws.size > 0 and 0 < draws.round <= step.round
        ):
            return f"the record names gradients that cannot exist: {tuple(draws)}"
        if draws.first < ends.get(draws.worker, 0):
            return f"a gradient of worker {draws.worker} is counted twice"
        ends[draws.worker] = draws.first + draws.size
    if not step.used or step.weights.keys() != ends.keys():
        return "the recorded weights are not those of the recorded workers"
    if isinstance(method, AsyncMethod):
        return None
    if any(draws.round != step.round for draws in step.used):
        return "it uses a gradient taken at an older point"
    # A user's method may leave out workers that its rule counted, so the record cannot show these.
    if type(method).__module__.startswith("rennala_core."):
        counts = Counts(step.counts)
        if not method.ready(counts) or method.weights(counts) != step.weights:
            return "its counts do not meet the method's rule, or are weighted wrongly"
    return None


def _difference(stepped: Stepped | None, entry: Entry, magnitude: float) -> float:
    if stepped is None:
        return np.inf
    recomputed = stepped.fingerprint
    recorded = np.array(entry.fingerprint, float)  # null, for a norm that overflowed, becomes NaN
    with np.errstate(all="ignore"):
        gap = np.abs(recorded - recomputed)[np.isfinite(recorded) | np.isfinite(recomputed)]
        return float(gap.max() / magnitude) if gap.any() else 0.0


def _compare_result(run: RunFolder, task: Task, result: Array, tolerance: float) -> None:
    try:
        saved, expected = task.problem.load(run.path / files.MODEL), task.problem.export(result)
    except (OSError, SafetensorError) as error:
        raise RunError(f"{files.MODEL}: is missing or damaged: {error}") from None
    if saved.keys() != expected.keys():
        raise RunError(f"{files.MODEL}: does not hold the model's tensors")
    for name, tensor in expected.items():
        _compare(files.MODEL, saved[name], tensor, tolerance)


def _compare(name: str, saved: Array, recomputed: Array, tolerance: float) -> None:
    if saved.shape == recomputed.shape:
        saved, recomputed = saved.astype(float), recomputed.astype(float)
        size = np.abs(recomputed).max(initial=0)
        if (
            np.array_equal(saved, recomputed)
            or np.abs(saved - recomputed).max() <= tolerance * size
        ):
            return
    raise RunError(f"{name}: differs from the recomputed result, although every round matches")
