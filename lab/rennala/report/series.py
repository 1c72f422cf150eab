"""A run folder as arrays to plot."""

from functools import cached_property
from pathlib import Path

import numpy as np

from rennala_core.arrays import Array
from rennala_core.errors import InputError
from rennala_core.folder.reader import RunFolder
from rennala_core.power import Power


class Series:
    def __init__(self, path: Path, name: str) -> None:
        self.name = name
        self.run = RunFolder(path)
        self.summary = self.run.summary
        self.experiment = self.run.experiment
        self.time = self._column("time")
        self.predicted = self._column("predicted")
        self.modelled = self._column("modelled")
        self.loss = self._column("loss")
        self.rounds = np.arange(1, len(self.time) + 1)
        self.end = float(self.time[-1]) if len(self.time) else 0.0

    @cached_property
    def powers(self) -> dict[int, Power]:
        """Empty if they came from a file or code that is no longer there."""
        try:
            return self.run.powers()
        except InputError:
            return {}

    def mean_power(self, worker: int, edges: Array) -> Array:
        """In each interval between the edges, so that a short outage is not missed."""
        power = self.powers[worker]
        if power.curve.constant:
            return np.full(len(edges) - 1, power.rate(0.0))
        mean: Array = np.diff([power.work(edge) for edge in edges.tolist()]) / np.diff(edges)
        return mean

    def _column(self, name: str) -> Array:
        return np.array([row[name] for row in self.run.rounds], float)
