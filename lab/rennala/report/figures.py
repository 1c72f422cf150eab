"""The report's figures. Each draws a bounded number of points, however long the run."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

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
    "svg.fonttype": "none",
    "svg.hashsalt": "rennala",
    "pdf.fonttype": 42,
    "axes.formatter.useoffset": False,
}
POINTS = 1500


def new_figure(height: float = 3.0) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(8.5, height))
    figure.subplots_adjust(left=0.1, right=0.78, bottom=0.5 / height, top=1 - 0.2 / height)
    return figure, figure.add_subplot()


def legend(axes: Axes) -> None:
    """Names go in afterwards, since matplotlib gives meaning to "$" and to a leading "_"."""
    lines = [line for line in axes.get_lines() if line.get_gid()]
    box = axes.legend(lines, ["name"] * len(lines), loc=(1.01, 0))
    for line, text in zip(lines, box.get_texts(), strict=True):
        label = str(line.get_gid())
        text.set(text=label if len(label) <= 28 else "…" + label[-27:], parse_math=False)
        line.set_gid(None)


def plot(axes: Axes, x: Array, y: Array, label: str | None, **style: Any) -> None:
    known = np.flatnonzero(np.isfinite(y) & (np.abs(y) < 1e150))
    if len(known) > POINTS:
        known = known[np.linspace(0, len(known) - 1, POINTS).astype(int)]
    if len(known):
        marker = "o" if len(known) == 1 else None
        axes.plot(x[known], y[known], gid=label, marker=marker, **style)


def round_times(runs: list[Series]) -> Figure:
    figure, axes = new_figure()
    for index, run in enumerate(runs):
        alone, colour = len(runs) == 1, f"C{index}"
        measured = "simulated" if run.summary.simulated else "measured"
        plot(axes, run.rounds, run.time, measured if alone else run.name, color=colour)
        label = "predicted" + " in hindsight" * run.in_hindsight if alone else None
        plot(axes, run.rounds, run.predicted, label, color="k" if alone else colour, ls="--", lw=1)
        if alone and not run.summary.simulated and not np.allclose(run.modelled, run.predicted):
            plot(axes, run.rounds, run.modelled, "modelled", color="C1", ls=":")
    axes.set(xlabel="round", ylabel="ends at (s)")
    legend(axes)
    return figure


def losses(runs: list[Series]) -> Figure | None:
    values = np.concatenate([column for run in runs for column in (run.loss, run.train_loss)])
    if not len(values := values[np.isfinite(values)]):
        return None
    figure, axes = new_figure()
    for index, run in enumerate(runs):
        alone, scored, colour = len(runs) == 1, np.isfinite(run.loss).any(), f"C{index}"
        label = "train_loss" if alone else None if scored else run.name
        plot(axes, run.time, run.train_loss, label, color=colour, lw=1, alpha=0.35 if scored else 1)
        plot(axes, run.time, run.loss, "loss" if alone else run.name, color=colour)
    if values.min() > 0 and values.max() > 20 * values.min():
        axes.set_yscale("log")
    axes.set(xlabel="time (s)", ylabel="loss")
    legend(axes)
    return figure


def metric(runs: list[Series], name: str) -> Figure:
    figure, axes = new_figure(2.2)
    for index, run in enumerate(runs):
        if name in run.metrics:
            times, values = run.metrics[name]
            plot(axes, times, values, run.name, color=f"C{index}")
    axes.set(xlabel="time (s)")
    if len(runs) > 1:
        legend(axes)
    return figure


def choices(run: Series) -> Figure | None:
    if not (run.experiment.adapt and run.plans):
        return None
    figure = Figure(figsize=(8.5, 5))
    figure.subplots_adjust(left=0.1, right=0.78, bottom=0.1, top=0.96)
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
