"""Series over time that keep to a fixed size, however long the run."""

import numpy as np

from rennala_core.arrays import Array

BINS = 120
POINTS = 600


class Thinned:
    """Evenly spaced points of those that were added, and the last."""

    def __init__(self) -> None:
        self._kept: list[tuple[float | None, ...]] = []
        self._last: list[tuple[float | None, ...]] = []
        self._count, self._stride = 0, 1

    def add(self, *point: float | None) -> None:
        if self._count % self._stride:
            self._last = [point]
        else:
            self._kept.append(point)
            self._last = []
        self._count += 1
        if len(self._kept) > POINTS:
            self._kept, self._stride = self._kept[::2], 2 * self._stride

    @property
    def columns(self) -> list[tuple[float | None, ...]]:
        return list(zip(*self._kept, *self._last, strict=True))


class Binned:
    """Each worker's amounts in bins of equal width, which doubles as the time goes on."""

    def __init__(self, workers: int) -> None:
        self._amounts = np.zeros((workers, BINS), np.float32)
        self._covered = np.zeros(BINS)  # the seconds of each bin that have been accounted for
        self._width = 0.25

    def add(self, start: float, end: float, workers: list[int] | slice, amounts: Array) -> None:
        """They are spread evenly from `start` to `end`."""
        self.reach(end)
        first, last = int(max(start, 0) / self._width), int(end / self._width)
        if first >= last:
            self._amounts[workers, last] += amounts
            self._covered[last] += max(0.0, end - start)
            return
        seconds = np.diff(np.clip(np.arange(first, last + 2) * self._width, start, end))
        self._amounts[workers, first : last + 1] += np.outer(amounts, seconds / (end - start))
        self._covered[first : last + 1] += seconds

    def reach(self, time: float) -> None:
        while time >= BINS * self._width:
            self._amounts, self._covered = _merged(self._amounts), _merged(self._covered)
            self._width *= 2

    def rates(self, worker: int, now: float) -> tuple[float, list[float]]:
        """The width of a bin, and the amount a second in each up to now."""
        self.reach(now)
        rates = self._amounts[worker] / np.maximum(self._covered, self._width / 4)
        return self._width, [float(f"{rate:.3g}") for rate in rates[: int(now / self._width) + 1]]


def _merged(bins: Array) -> Array:
    merged = np.zeros_like(bins)
    merged[..., : BINS // 2] = bins[..., ::2] + bins[..., 1::2]
    return merged
