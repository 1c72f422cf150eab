"""Recomputes a run in one process from its record, and compares the two round by round.

Comparing only the last point would not do, because SGD forgets an early mistake. So the record has
a fingerprint of each round's gradient, and every fingerprint is compared.
"""

from typing import NamedTuple

import numpy as np
from safetensors import SafetensorError

from rennala_core.algorithms.in_process import InProcess
from rennala_core.algorithms.replay import AlgorithmReplay
from rennala_core.arrays import Array
from rennala_core.errors import InputError, RunError
from rennala_core.folder import files
from rennala_core.folder.reader import RunFolder
from rennala_core.folder.records import Entry
from rennala_core.folder.tensors import load_checkpoint, load_start
from rennala_core.learning.learner import Stepped
from rennala_core.learning.replay import Replay
from rennala_core.problems.task import Hardware, Task
from rennala_core.runs.record_checks import check_bookkeeping

TOLERANCE = {"float32": 1e-4, "float64": 1e-9}  # relative


class Verified(NamedTuple):
    """How much `verify` has checked, and how close the match was."""

    rounds: int
    gradients: int
    difference: float  # the largest seen, relative
    tolerance: float


def verify(run: RunFolder) -> Verified:
    """Checks a stored run, and raises RunError at the first round that differs.

    A run that is still going, or has failed, is checked as far as its checkpoint.
    """
    experiment = run.experiment
    checkpoint = load_checkpoint(run.path).model
    ended = run.summary.status not in ("running", "failed")
    rounds = run.summary.rounds if ended else checkpoint.rounds
    # By the round of a point: the last round that needs that point.
    last_use = check_bookkeeping(run, rounds, exactly=ended)
    if private := [event.worker for event in run.events if event.private]:
        raise RunError(
            f"its bookkeeping is sound, but its gradients cannot be checked: worker {private[0]} "
            "used private data, which never left its machine"
        )
    start = load_start(run.path)
    task = Task(experiment, run.encoding, provenance=start.provenance, is_replay=True)
    joins = {e.worker: e for e in run.events if e.event == "join" and isinstance(e.worker, int)}
    task.hardware = {w: Hardware(join.device or "cpu", join.threads) for w, join in joins.items()}
    try:
        task.go_on_from(start)
    except InputError as error:
        raise RunError(str(error)) from None
    replay: Replay | AlgorithmReplay
    if task.recipe.work:
        replay = AlgorithmReplay(InProcess.of_task(task, start, may_skip=np.inf))
    else:
        replay = Replay(task, start, may_skip=np.inf)
    tolerance = TOLERANCE[replay.model.x.dtype.name]
    worst = 0.0
    gradients = 0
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
                f"{difference:.2g} of its size, and the tolerance is {tolerance:g}. The usual "
                "causes are code or data that has changed, a random generator that rennala did not "
                "seed, and state that a worker keeps between gradients"
            )
        worst = max(worst, difference)
        gradients += sum(d.size for d in entry.step.used)
        if isinstance(replay, Replay):  # keep the new point, and those that a later round needs
            last_use.setdefault(number + 1, number + 1)
            points = replay.points
            points.keep_only(lambda: [k for k in points if last_use.get(k, 0) > number])  # noqa: B023
    _compare(files.CHECKPOINT, checkpoint.x, replay.model.x, tolerance)
    if ended:
        _compare_result(run, task, replay.model.result, tolerance)
    return Verified(rounds, gradients, worst, tolerance)


def _difference(stepped: Stepped | None, entry: Entry, magnitude: float) -> float:
    """Returns the largest gap between the two fingerprints, as a fraction of `magnitude`."""
    if stepped is None:
        return np.inf
    recomputed = stepped.fingerprint
    recorded = np.array(entry.fingerprint, float)  # null, for a norm that overflowed, becomes NaN
    with np.errstate(all="ignore"):
        gap = np.abs(recorded - recomputed)[np.isfinite(recorded) | np.isfinite(recomputed)]
        return float(gap.max() / magnitude) if gap.any() else 0.0


def _compare_result(run: RunFolder, task: Task, result: Array, tolerance: float) -> None:
    """Raises RunError unless the saved model holds the recomputed result."""
    try:
        saved = task.problem.load(run.path / files.MODEL)
        expected = task.problem.export(result)
    except (OSError, SafetensorError) as error:
        raise RunError(f"{files.MODEL}: is missing or damaged: {error}") from None
    if saved.keys() != expected.keys():
        raise RunError(f"{files.MODEL}: does not hold the model's tensors")
    for name, tensor in expected.items():
        _compare(files.MODEL, saved[name], tensor, tolerance)


def _compare(name: str, saved: Array, recomputed: Array, tolerance: float) -> None:
    """Raises RunError unless the tensors agree within `tolerance` of the largest entry."""
    if saved.shape == recomputed.shape:
        saved = saved.astype(float)
        recomputed = recomputed.astype(float)
        size = np.abs(recomputed).max(initial=0)
        if (
            np.array_equal(saved, recomputed)
            or np.abs(saved - recomputed).max() <= tolerance * size
        ):
            return
    raise RunError(f"{name}: differs from the recomputed result, although every round matches")
