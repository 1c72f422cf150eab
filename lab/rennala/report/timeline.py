"""Draws what became of each worker's power over time, and the faults that struck it."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from rennala.report.figures import legend, new_figure
from rennala.report.series import Series
from rennala_core.arrays import Array
from rennala_core.runs.fault_spans import Span
from rennala_core.spec.faults import Target

LANES = 16  # the most workers that get a lane, which is a row of the figure
_SLICES = 400  # of time, in a lane
_HEAT_ROWS = 1000  # the most rows in the heat map; more workers are averaged
_USED = "#2b6cb0"
_WASTED = "#f2b866"
_SPARE = "#dfe3e8"
_TOP = 0.66  # of a row, for the highest power
_STRIP = 0.26  # of a row, for the faults under a lane
_FAULTS = {  # a colour and a hatch, in the order of drawing
    "away": ("#8b949e", ""),
    "delay": ("#1a9850", "...."),
    "partition": ("#7b3294", "////"),
    "disconnect": ("#e7298a", "\\\\\\\\"),
    "freeze": ("#17becf", "||||"),
    "kill": ("#d63031", "xxxx"),
}


def lanes(run: Series) -> Figure | None:
    """Draws a lane for each worker, up to `LANES` of them, and a row for the server's faults.

    Up to half of the lanes go to workers that had faults, and the rest to evenly spaced ranks.
    """
    if not (run.powers or run.is_script) or not run.end:
        return None
    size = run.size
    struck = [span.worker for span in (*run.halted_by, *run.faults) if isinstance(span.worker, int)]
    spaced = np.linspace(0, size - 1, min(size, LANES)).round().astype(int).tolist()
    first_struck = list(dict.fromkeys(struck))[: LANES // 2]
    workers = sorted(list(dict.fromkeys(first_struck + spaced))[:LANES])
    rows: list[Target] = [*workers]
    if any(span.worker == "server" for span in run.faults):
        rows.append("server")
    figure, axes = new_figure(1.1 + 0.5 * len(rows))
    grid = np.linspace(0, run.end, _SLICES + 1)
    powers = {worker: np.diff(run.work(worker, grid)) / np.diff(grid) for worker in workers}
    peak = max(float(power.max()) for power in powers.values()) or 1.0
    labels = []
    colours: set[str] = set()
    kinds: set[str] = set()
    for lane, row in enumerate(rows):
        spans = [span for span in run.fault_spans if span.worker == row]
        kinds |= {span.kind for span in spans}
        if row == "server":
            _draw_faults(axes, spans, grid, -lane, _TOP)
            labels.append("server")
            continue
        colours |= _draw_lane(axes, run, row, grid, _TOP * powers[row] / peak, -lane)
        _draw_faults(axes, spans, grid, -lane - _STRIP, _STRIP)
        own = powers[row].max()
        labels.append(f"worker {row}\n{own:{',.0f' if own >= 100 else '.3g'}}/s")
    axes.set(xlim=(0, run.end), ylim=(0.7 - len(rows), 0.75), xlabel="time (s)")
    axes.set_yticks(0.25 - np.arange(len(rows)), labels, fontsize=8)
    axes.tick_params(axis="y", length=0)
    axes.grid(visible=False, axis="y")
    axes.spines["left"].set_visible(False)
    names = {_USED: "used", _WASTED: "computed, not used", _SPARE: "idle or cut off"}
    keys = [Patch(color=colour, gid=name) for colour, name in names.items() if colour in colours]
    legend(axes, [*keys, *_keys_of(kinds)])
    return figure


def everyone(run: Series) -> Figure | None:
    """Draws a heat map of the gradients used from all workers, if they are too many for lanes."""
    size = run.size
    if size <= LANES or not run.end:
        return None
    rows = min(size, _HEAT_ROWS)
    columns = min(200, 1 + len(run.time) // 4)
    used = np.zeros((rows, columns))
    for worker, (positions, counts) in run.contributions.items():
        column = np.minimum(run.time[positions] / run.end * columns, columns - 1).astype(int)
        # Add gradients a second, averaged over the workers that have this row.
        np.add.at(used[worker * rows // size], column, counts * columns / run.end * rows / size)
    figure, axes = new_figure(3.4)
    extent = (0, run.end, size - 0.5, -0.5)
    image = axes.imshow(
        np.ma.masked_equal(used, 0),
        "Greys" if run.faults else "viridis",  # so that the faults stand out
        "log",
        aspect="auto",
        extent=extent,
        interpolation="nearest",
    )
    faults = [span for span in run.faults if isinstance(span.worker, int)]
    for kind, (colour, _) in _FAULTS.items():
        if spans := [(s.worker, s.start, s.end) for s in faults if s.kind == kind]:
            width = np.clip(130 / size, 0.5, 3)  # points
            workers, starts, ends = zip(*spans, strict=True)
            axes.hlines(workers, starts, ends, colour, lw=width, rasterized=True)
    if faults:
        kinds = {span.kind for span in faults}
        legend(axes, [Patch(color=_FAULTS[k][0], gid=k) for k in _FAULTS if k in kinds])
    axes.set(xlabel="time (s)", ylabel="worker", xlim=(0, run.end))
    axes.grid(visible=False)
    figure.colorbar(image, axes.inset_axes((1.02, 0, 0.02, 1)), label="gradients used a second")
    return figure


def _draw_lane(
    axes: Axes, run: Series, worker: int, grid: Array, height: Array, base: float
) -> set[str]:
    """Draws one worker's lane, and returns the colours that it has.

    Nobody records when an unused gradient was computed. So those are spread evenly over the power
    that was not used while the worker was alive. Their area agrees with the worker's totals.
    """
    account = run.account_of(worker)
    allowed = float(run.work(worker, grid[-1:])[0])
    each = 1.0  # the work of a gradient
    if not run.is_script and run.powers[worker].cost and account.used and account.used_seconds:
        each = account.used_seconds / run.end * allowed / account.used
    used = height * np.minimum(each * _fraction_used(run, worker, (grid[:-1] + grid[1:]) / 2), 1)
    room = height - used
    for span in run.fault_spans:
        if span.worker == worker and span.kind in ("kill", "freeze"):
            end = span.comeback.time if span.comeback else span.end
            room = room * ((grid[1:] <= span.start) | (grid[:-1] >= end))
    fits = allowed / each * room.sum() / (height.sum() or 1)  # gradients
    wasted = room * np.clip((account.computed - account.used) / max(fits, 1e-9), 0, 1)
    colours = set()
    bottom = np.full(_SLICES, float(base))
    for part, colour in (used, _USED), (wasted, _WASTED), (height - used - wasted, _SPARE):
        if part.max() > 1e-6:
            axes.stairs(bottom + part, grid, baseline=bottom, fill=True, color=colour, lw=0)
            bottom = bottom + part
            colours.add(colour)
    return colours


def _draw_faults(axes: Axes, spans: list[Span], grid: Array, base: float, height: float) -> None:
    """Draws a strip of faults. Kinds that overlap in time lie in bands of their own."""
    bands: list[Array] = []  # each has a flag for each slice, and False at both ends
    placed = []
    for kind in _FAULTS:
        covered = np.zeros(_SLICES + 2, bool)
        for span in (each for each in spans if each.kind == kind):
            first, last = (int(time / grid[-1] * _SLICES) for time in (span.start, span.end))
            covered[first + 1 : min(last, _SLICES - 1) + 2] = True
        if not covered.any():
            continue
        free = (number for number, band in enumerate(bands) if not (band & covered).any())
        if (number := next(free, len(bands))) == len(bands):
            bands.append(np.zeros_like(covered))
        bands[number] |= covered
        placed.append((kind, number, covered))
    for kind, number, covered in placed:
        edges = grid[np.flatnonzero(np.diff(covered))].reshape(-1, 2)  # the flags change in pairs
        thickness = height / len(bands)
        bars = [(start, end - start) for start, end in edges]
        axes.broken_barh(bars, (base + number * thickness, thickness), **_style(kind))


def _keys_of(kinds: Iterable[str]) -> list[Patch]:
    return [Patch(gid=kind, **_style(kind)) for kind in _FAULTS if kind in kinds]


def _style(kind: str) -> dict[str, Any]:
    colour, hatch = _FAULTS[kind]
    pale = tuple(0.45 + 0.55 * part for part in to_rgb(colour))
    return {"facecolor": pale, "edgecolor": colour, "hatch": hatch, "lw": 0.3}


def _fraction_used(run: Series, worker: int, times: Array) -> Array:
    """Returns the fraction of the worker's possible work that was used, around each time."""
    if worker not in run.contributions:
        return np.zeros(len(times))
    positions, counts = run.contributions[worker]
    # Work starts afresh at each round's end or, with no common rounds, at the worker's own steps.
    cuts = positions if np.isnan(run.ideal).all() else np.arange(len(run.time))
    # Keep a bounded number of cuts. Between two cuts, divide the gradients that were used by the
    # work that the power allowed.
    cuts = np.unique(cuts[np.linspace(0, len(cuts) - 1, _SLICES // 2).round().astype(int)])
    edges = np.concatenate([[0.0], run.time[cuts]])
    total = np.concatenate([[0], np.cumsum(counts)])[np.searchsorted(positions, cuts, "right")]
    fraction = np.diff(total, prepend=0) / np.maximum(np.diff(run.work(worker, edges)), 1e-12)
    stretch = np.searchsorted(edges[1:], times)
    return np.append(fraction, 0)[stretch]  # 0 after the last cut
