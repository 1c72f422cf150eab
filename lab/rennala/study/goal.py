"""The metric by which a study compares its runs, and the value that they must reach."""

import math
from typing import NamedTuple


class Goal(NamedTuple):
    metric: str = "loss"
    maximize: bool = False
    target: float = math.nan

    @property
    def sign(self) -> int:
        """Multiplying a value by this makes less better."""
        return -1 if self.maximize else 1

    @property
    def is_usual(self) -> bool:
        """Whether the experiment's own `target_loss` can stand for it."""
        return self.metric == "loss" and not self.maximize

    @property
    def words(self) -> str:
        return f"{self.metric} {self.target:.4g}" if math.isfinite(self.target) else "target"
