"""Works out how many of each worker's seconds went into the gradients that steps have used."""

from collections import Counter, defaultdict

from rennala_core.coordinator.commands import Step


class UsedSeconds:
    """Adds up each worker's delivered seconds, and credits the fraction that a step has used."""

    def __init__(self) -> None:
        # By worker, since the last step
        self._gradients: Counter[int] = Counter()
        self._seconds: defaultdict[int, float] = defaultdict(float)

    def delivered(self, worker: int, gradients: int, seconds: float) -> None:
        self._gradients[worker] += gradients
        self._seconds[worker] += seconds

    def settle(self, step: Step) -> dict[int, float]:
        """Returns the seconds that the step has used, by worker."""
        used: Counter[int] = Counter()
        for draws in step.used:
            used[draws.worker] += draws.size
        seconds = {w: self._seconds[w] * n / max(n, self._gradients[w]) for w, n in used.items()}
        self._gradients.clear()
        self._seconds.clear()
        return seconds
