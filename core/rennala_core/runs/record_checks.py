"""Checks a run's record in every way that needs no gradient. This is the first half of `verify`."""

from rennala_core.coordinator.commands import Draws, Step, count_up
from rennala_core.coordinator.overlap import continues, damping
from rennala_core.errors import RunError
from rennala_core.folder import files
from rennala_core.folder.reader import RunFolder
from rennala_core.methods.algorithm import Algorithm
from rennala_core.methods.base import AsyncMethod
from rennala_core.methods.counts import Counts
from rennala_core.methods.rennala import Rennala
from rennala_core.spec.experiment import Experiment, method_of, traits_of


def check_bookkeeping(run: RunFolder, rounds: int, *, exactly: bool) -> dict[int, int]:
    """Checks the first `rounds` rounds, and raises RunError at the first flaw.

    With `exactly`, the logs must also end there. Returns, for the round of each point, the last
    round that needs that point.
    """
    last_use: dict[int, int] = {}
    rows = iter(run.rounds)
    entries = run.entries()
    rules = _Rules(run.experiment)
    for number in range(1, rounds + 1):
        row = next(rows, None)
        entry = next(entries, None)
        if row is None or entry is None or not row["round"] == entry.step.round == number:
            raise RunError(f"round {number}: is missing from the logs, or out of order")
        step = entry.step
        counts = entry.step.counts
        recorded = counts, sum(counts.values()), step.late
        if (row["counts"], row["gradients"], row["late"]) != recorded:
            raise RunError(f"round {number}: the counts in {files.ROUNDS} are not those recorded")
        if flaw := rules.flaw_in(step):
            raise RunError(f"round {number}: {flaw}")
        for draws in step.used:
            last_use |= dict.fromkeys([draws.round, *(s.round for s in draws.segments)], number)
    if exactly and (next(rows, None) or next(entries, None)):
        raise RunError(
            f"round {rounds + 1}: is in the logs, but the run ended after round {rounds}"
        )
    return last_use


class _Rules:
    """Checks steps, in their order, against the rules of the method and of the exchange."""

    def __init__(self, experiment: Experiment) -> None:
        self._method = method_of(experiment)
        # For some methods, the recorded counts do not show whether the stop rule held.
        self._can_check_rule = traits_of(experiment).record_meets_rule
        self._exchange = experiment.exchange
        self._size = experiment.size
        # By worker and the round of a point: the index after the last gradient that was used.
        self._ends: dict[tuple[int, int], int] = {}
        # Under overlap, by worker: its optimizer's life, and the index after its last used step.
        self._last: dict[int, tuple[int, int]] = {}
        self._used = 0  # under overlap: the gradients counted so far

    def flaw_in(self, step: Step) -> str | None:
        """Returns what is wrong with the next step, in words, or None."""
        method = self._method
        if isinstance(method, Algorithm):  # its own code is asked, as the run is repeated
            return None
        for draws in step.used:
            if not self._can_exist(draws, step.round):
                return f"the record names gradients that cannot exist: {draws[:4]}"
        everything = Counts(count_up(step.used))  # with late gradients, unlike `step.counts`
        find_flaw = self._flaw_under_overlap if self._exchange.overlap else self._flaw_in_draws
        if flaw := find_flaw(step):
            return flaw
        if not step.used or step.weights.keys() != everything.keys():
            return "the recorded weights are not those of the recorded workers"
        if isinstance(method, AsyncMethod):
            return None
        if self._exchange.plans_adapt and step.plan:
            method = Rennala(method.workers, step.plan.batch_size)  # each round has its own size
        if self._can_check_rule and not (
            method.ready(Counts(step.counts)) and method.weights(everything) == step.weights
        ):
            return "its counts do not meet the method's rule, or are weighted wrongly"
        return None

    def _flaw_in_draws(self, step: Step) -> str | None:
        """Looks for a gradient that is used twice, or that is older than the run allows."""
        oldest = step.round - self._exchange.lateness
        ends = self._ends = {key: end for key, end in self._ends.items() if key[1] >= oldest}
        for draws in step.used:
            key = draws.worker, draws.round
            if draws.first < ends.get(key, 0):
                return f"a gradient of worker {draws.worker} is counted twice"
            ends[key] = draws.first + draws.size
        is_old = (d.round < oldest or d.late != (d.round < step.round) for d in step.used)
        if not isinstance(self._method, AsyncMethod) and any(is_old):
            return "it uses a gradient taken at an older point"
        return None

    def _flaw_under_overlap(self, step: Step) -> str | None:
        """Checks the plan, and that each worker's local steps follow on with no gap or repeat."""
        exchange = self._exchange
        if step.plan is None or (exchange.counts_gradients and step.plan.used != self._used):
            return "its plan is missing, or miscounts the gradients before it"
        self._used += sum(step.counts.values())
        for draws in step.used:
            if not continues(draws, *self._last.get(draws.worker, (None, 0))):
                return f"a step of worker {draws.worker} is counted twice, or is missing"
            # Under `adapt`, steps are marked late if they were stale enough to be weighted down.
            if draws.late != (exchange.plans_adapt and damping(draws, step.round) < 1):
                return f"it is wrong about whether worker {draws.worker} is late"
            self._last[draws.worker] = draws.segments[-1].life, draws.segments[-1].end
        return None

    def _can_exist(self, draws: Draws, round: int) -> bool:
        """Whether a real worker could have computed these gradients by `round`."""
        exists = 0 <= draws.worker < self._size and draws.size > 0
        is_sound = draws.has_sound_segments(self._exchange.has_local_steps, self._exchange.overlap)
        return exists and 0 < draws.round <= round and is_sound


def check_pieces(run: RunFolder) -> int:
    """Checks that each step of a script's own loop used each of its pieces once.

    Returns the number of pieces, and raises RunError at the first flaw.
    """
    logged = zip(run.rounds, run.entries(), strict=False)
    total = 0
    for number in range(1, run.summary.rounds + 1):
        row, entry = next(logged, (None, None))
        if row is None or entry is None or not row["round"] == entry.step.round == number:
            raise RunError(f"step {number}: is missing from the logs, or out of order")
        used = [n for each in entry.step.used for n in range(each.first, each.first + each.size)]
        if sorted(used) != list(range(row["batch_size"] or 0)):
            raise RunError(f"step {number}: a piece is missing, or is used twice")
        if row["counts"] != entry.step.counts:
            raise RunError(f"step {number}: the counts in {files.ROUNDS} are not those recorded")
        total += len(used)
    return total
