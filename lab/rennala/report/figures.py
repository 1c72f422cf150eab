"""The report's figures. Each draws a bounded number of points, however long the run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from rennala.report.series import Series
from rennala_core.arrays import Array

STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "hatch.linewidth": 0.6,
    "svg.fonttype": "none",
    "svg.hashsalt": "rennala",
    "pdf.fonttype": 42,
    "axes.formatter.useoffset": False,
}
POINTS = 1500  # the most on one line
_LOG_RANGE = 30  # values that span more than this factor get a logarithmic axis
WIDTH = 6.8  # inches: two columns of a paper
# Lines differ in all of these, so that a figure can be read in grey.
_COLOURS = "#0b4f9c", "#e08214", "#1b9e77", "#111111", "#cc79a7", "#56b4e9", "#8c510a"
_DASHES = "-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))
_MARKERS = "osD^vPX*"


def line_style(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "ls": _DASHES[index % len(_DASHES)]}


def marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def shortened(label: str, most: int = 28) -> str:
    """Cuts a label to at most `most` characters, and keeps its end."""
    return label if len(label) <= most else "…" + label[1 - most :]


def spans_decades(values: ArrayLike) -> bool:
    """Whether the values need a logarithmic axis. Zeros, which it cannot show, are passed over."""
    array = np.asarray(values, float)
    known = array[np.isfinite(array) & (array != 0)]
    return bool(len(known) and known.min() > 0 and known.max() > _LOG_RANGE * known.min())


def new_figure(height: float = 2.8) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, figure.add_subplot()


def legend(axes: Axes, handles: Sequence[Artist] = ()) -> None:
    """Adds a legend above the plot, for the `handles` or else for the plot's lines.

    Each handle carries its name as its `gid`, which is cleared afterwards.
    """
    handles = handles or [line for line in axes.get_lines() if line.get_gid()]
    names = [shortened(str(handle.get_gid())) for handle in handles]
    # The plot is about 100 characters wide, and a name's sample line takes about 8.
    columns = max(1, 100 // (8 + max(map(len, names), default=0)))
    add_legend(axes, handles, names, loc=(0, 1.01), ncols=columns)
    for handle in handles:
        handle.set_gid(None)


def add_legend(
    owner: Axes | Figure, handles: Sequence[Artist], names: Sequence[str], **options: Any
) -> None:
    """Adds a legend whose names are shown literally.

    The names are filled in afterwards, since matplotlib gives meaning to "$" and to a leading "_".
    """
    box = owner.legend(handles, ["name"] * len(names), **options)
    for name, text in zip(names, box.get_texts(), strict=True):
        text.set(text=shortened(name), parse_math=False)


def plot(axes: Axes, x: Array, y: Array, label: str | None, **style: Any) -> None:
    """Draws a line through at most `POINTS` of the finite values. `label` is for `legend`."""
    known = np.flatnonzero(np.isfinite(y) & (np.abs(y) < 1e150))  # or an axis could overflow
    if len(known) > POINTS:
        known = known[np.linspace(0, len(known) - 1, POINTS).astype(int)]
    if len(known):
        style.setdefault("marker", "o" if len(known) == 1 else None)
        axes.plot(x[known], y[known], gid=label, **style)


def round_times(runs: list[Series]) -> Figure:
    """Plots when each round ended, beside when it was predicted to end."""
    figure, axes = new_figure()
    for index, run in enumerate(runs):
        alone = len(runs) == 1
        colour = line_style(index)["color"]
        measured = "simulated" if run.summary.simulated else "measured"
        plot(axes, run.rounds, run.time, measured if alone else run.label, **line_style(index))
        predicted = "predicted in hindsight" if run.in_hindsight else "predicted"
        label = predicted if alone else None
        plot(
            axes, run.rounds, run.predicted, label, color="k" if alone else colour, ls="--", lw=0.8
        )
        if alone and not run.summary.simulated and not np.allclose(run.modelled, run.predicted):
            plot(axes, run.rounds, run.modelled, "modelled", color="C1", ls=":")
    axes.set(xlabel="step" if runs[0].is_script else "round", ylabel="ends at (s)")
    legend(axes)
    return figure


def losses(runs: list[Series]) -> Figure | None:
    """Plots the evaluated loss and the training loss over time.

    Returns None if there is neither.
    """
    values = np.concatenate([column for run in runs for column in (run.loss, run.train_loss)])
    values = values[np.isfinite(values)]
    if not len(values):
        return None
    figure, axes = new_figure()
    for index, run in enumerate(runs):
        alone = len(runs) == 1
        scored = np.isfinite(run.loss).any()
        # In an overlay, a run's name goes on its evaluated loss if it has one.
        overlay_label = None if scored else run.label
        label = "train_loss" if alone else overlay_label
        plot(
            axes,
            run.time,
            run.train_loss,
            label,
            **line_style(index),
            lw=1,
            alpha=0.35 if scored else 1,
        )
        plot(axes, run.time, run.loss, "loss" if alone else run.label, **line_style(index))
    if spans_decades(values):
        axes.set_yscale("log")
    axes.set(xlabel="time (s)", ylabel="loss")
    legend(axes)
    return figure


def metric(runs: list[Series], name: str) -> Figure:
    figure, axes = new_figure(2.2)
    for index, run in enumerate(runs):
        if name in run.metrics:
            times, values = run.metrics[name]
            plot(axes, times, values, run.label, **line_style(index))
    if spans_decades(np.concatenate([run.metrics[name][1] for run in runs if name in run.metrics])):
        axes.set_yscale("log", nonpositive="mask")
    axes.set(xlabel="time (s)")
    if len(runs) > 1:
        legend(axes)
    return figure


def staleness(runs: list[Series]) -> Figure | None:
    """Plots each round's staleness. Returns None if no gradient was ever out of date."""
    if not any((run.staleness > 0).any() for run in runs):
        return None
    figure, axes = new_figure(2.2)
    for index, run in enumerate(runs):
        # A long run shows the greatest value of each stretch, since thinning would hide the peaks.
        starts = np.arange(0, len(run.time), 1 + len(run.time) // POINTS)
        peaks = np.fmax.reduceat(run.staleness, starts)
        style = line_style(index) | {"ls": "none", "marker": marker(index), "ms": 2}
        plot(axes, run.time[starts], peaks, run.label, **style)
    axes.set(xlabel="time (s)", ylabel="steps")
    if len(runs) > 1:
        legend(axes)
    return figure


def choices(run: Series) -> Figure | None:
    """Plots each round's plan under `adapt`. Returns None for any other run."""
    if not (run.experiment.exchange.plans_adapt and run.plans):
        return None
    figure = Figure(figsize=(WIDTH, 5), layout="constrained")
    panels = {
        "gradients": {"batch_size": "in a round", "local_batch": "in a local step"},
        "bits a parameter": {"up": "up", "down": "down"},
        "seconds": {"seconds": "a round", "trip": "the slowest exchange"},
    }
    starts = np.concatenate([[0.0], run.time[:-1]])
    for axes, (unit, lines) in zip(figure.subplots(3, sharex=True), panels.items(), strict=True):
        for (field, label), dashes in zip(lines.items(), ("-", "--"), strict=True):
            values = np.array([getattr(plan, field) for plan in run.plans], float)
            plot(axes, starts, values, label, drawstyle="steps-post", ls=dashes)
        axes.set(ylabel=unit, ylim=(0, None))
        legend(axes)
    axes.set(xlabel="time (s)")
    return figure
