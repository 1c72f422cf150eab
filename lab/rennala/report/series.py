"""Reads a run folder into arrays to plot."""

from collections import Counter
from functools import cached_property
from itertools import takewhile
from pathlib import Path

import numpy as np

from rennala_core.arrays import Array
from rennala_core.errors import InputError
from rennala_core.folder import files
from rennala_core.folder.reader import RunFolder
from rennala_core.folder.records import Entry
from rennala_core.folder.summary import Account
from rennala_core.power.schedule import Power
from rennala_core.runs.estimated_powers import expected_in_hindsight, powers_in_hindsight
from rennala_core.runs.evaluations import has_blown_up
from rennala_core.runs.fault_spans import AWAY, FaultLog, Span
from rennala_core.spec.experiment import has_free_network

_LAG = 1.0  # seconds, by which the server may notice a fault late
_LONG_WAIT = 3  # times a usual round


class Series:
    """One run, as the report sees it. Each array has an entry for each round, or NaN for none.

    `time`, `predicted` and `modelled` say when each round ended, in seconds. `ideal` says when it
    would have ended with a free network and server, given when it really began. `delays` has three
    columns of seconds: the server's step, the network's trips and the compute's overrun.
    """

    def __init__(self, path: Path, name: str, label: str) -> None:
        self.name = name
        self.label = label  # a short form of the name, for a legend
        self.run = RunFolder(path)
        self.summary = self.run.summary
        self.experiment = self.run.experiment
        entries: list[Entry] = list(self.run.entries())
        self._rows = self.run.rounds[: len(entries)]  # a live run's logs may differ by a line
        del entries[len(self._rows) :]
        self.time = self._column("time")
        self.predicted = self._column("predicted")
        self.modelled = self._column("modelled")
        self.loss = self._column("loss")
        self.train_loss = self._column("train_loss")
        self.ideal = np.array([entry.ideal for entry in entries], float)
        self.delays = np.array([entry.delays for entry in entries]).reshape(-1, 3)
        self.plans = [entry.step.plan for entry in entries if entry.step.plan]
        gave = (account.id + 1 for account in self.summary.workers if account.used)
        self.size = max([self.experiment.listed, *gave])  # without the unused spare ranks
        self.rounds = np.arange(1, len(self.time) + 1)
        self.last = float(self.time[-1]) if len(self.time) else 0.0  # when its last round ended
        self.end = self.last if self.summary.status == "finished" else self._when_it_gave_up()
        self.staleness = self._column("staleness")
        self.is_script = self.experiment.problem.kind == "loop"
        self.has_slow_worker = any(event.event == "slow" for event in self.run.events)
        self.in_hindsight = self.summary.hindsight is not None and bool(self.powers)
        if self.in_hindsight:
            expected = np.array(expected_in_hindsight(self.run, self.time.tolist()), float)
            self.predicted, _, self.ideal = expected.reshape(-1, 3).T

    @cached_property
    def powers(self) -> dict[int, Power]:
        """Each worker's power. Empty if the powers came from a file or code that has gone."""
        try:
            return powers_in_hindsight(self.run)
        except InputError:
            return {}

    @cached_property
    def metrics(self) -> dict[str, Array]:
        """For each metric but `loss`: a row of times, and a row of values."""
        points: dict[str, list[tuple[float, float]]] = {}
        for scores in self.run.scores:
            for name in sorted(scores.metrics.keys() - {"loss"}):
                points.setdefault(name, []).append((scores.time, scores.metrics[name]))
        return {name: np.array(pairs).T for name, pairs in points.items()}

    @cached_property
    def toml(self) -> str:
        return (self.run.path / files.EXPERIMENT).read_text("utf-8", "replace")

    def account_of(self, worker: int) -> Account:
        """Format 1 kept no totals, so there only the used gradients are known."""
        if self.summary.workers:
            return self.summary.workers[worker]
        used = int(self.contributions[worker][1].sum()) if worker in self.contributions else 0
        return Account(worker, computed=used, used=used)

    def work(self, worker: int, times: Array) -> Array:
        """Returns how many gradients the worker's power allowed by each of the times.

        A script's run has no powers, so there it is the pieces that the worker had given.
        """
        if self.is_script:
            positions, counts = self.contributions.get(worker, ([], []))
            given = np.zeros(len(self.time) + 1)
            given[1:][positions] = counts
            return np.interp(times, np.concatenate([[0.0], self.time]), np.cumsum(given))
        power = self.powers[worker]
        if power.curve.constant:
            return power.rate(0.0) * times
        return np.array([power.work(time) for time in times.tolist()])

    @cached_property
    def contributions(self) -> dict[int, tuple[Array, Array]]:
        """For each worker, the indexes of the rounds that used its gradients, and how many each
        used.
        """
        given: dict[int, list[tuple[int, int]]] = {}
        for position, row in enumerate(self._rows):
            for worker, count in (Counter(row["counts"]) + Counter(row["late"])).items():
                given.setdefault(worker, []).append((position, count))
        arrays = {worker: np.array(pairs) for worker, pairs in given.items()}
        return {worker: (pairs[:, 0], pairs[:, 1]) for worker, pairs in arrays.items()}

    @cached_property
    def fault_spans(self) -> list[Span]:
        return FaultLog(self.run.events, self.experiment.listed).until(self.end)

    @cached_property
    def faults(self) -> list[Span]:
        """The faults, and the absences that began in mid-run and that no fault explains."""
        cuts: dict[object, list[Span]] = {}
        for span in self.fault_spans:
            if span.kind not in (AWAY, "delay"):
                cuts.setdefault(span.worker, []).append(span)

        def is_explained(away: Span) -> bool:
            own = *cuts.get(away.worker, ()), *cuts.get("server", ())
            return any(each.start <= away.end and away.start <= each.end + _LAG for each in own)

        spans = (s for s in self.fault_spans if s.kind != AWAY or (s.start and not is_explained(s)))
        return sorted(spans, key=lambda span: span.start)

    @cached_property
    def halted_by(self) -> list[Span]:
        """The faults that were in force while the run waited in vain for its next round."""
        waited = self.end - self.last
        usual = np.median(np.diff(self.time, prepend=0)) if len(self.time) else 0.0
        if self.summary.status != "stalled" and waited < max(_LAG, _LONG_WAIT * usual):
            return []
        lasting = (span for span in self.faults if span.is_lasting and span.kind != "delay")
        return [span for span in lasting if span.start <= self.last + max(waited / 2, 2 * usual)]

    @property
    def has_blown_up(self) -> bool:
        losses = [each.metrics["loss"] for each in self.run.scores if "loss" in each.metrics]
        return bool(losses) and has_blown_up(losses[0], losses[-1])

    @property
    def epochs(self) -> float | None:
        return self._rows[-1]["epoch"] if self._rows else None

    @property
    def modelled_end(self) -> float | None:
        """When the simulator would end this run, if it is a real run with links or faults."""
        known = len(self.modelled) and np.isfinite(self.modelled[-1]) and not self.summary.simulated
        return float(self.modelled[-1]) if known and not has_free_network(self.experiment) else None

    def _when_it_gave_up(self) -> float:
        """Returns the time of the last event. Those before a resume may lie in a lost future."""
        since_resume = takewhile(lambda event: event.event != "resume", reversed(self.run.events))
        return max([self.last, *(event.time for event in since_resume)])

    def _column(self, name: str) -> Array:
        return np.array([row.get(name) for row in self._rows], float)
