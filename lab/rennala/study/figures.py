"""Draws a study's figures at the sizes of a paper: one panel fills a column, and more fill two."""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from rennala.report.figures import WIDTH, add_legend, line_style, marker, plot, spans_decades
from rennala.study.axes import Axis
from rennala.study.comparison import QUARTILES_FROM, Candidate, Comparison, Condition, Spread
from rennala.study.labels import axis_name, is_time, panel_title, value_labels, wrapped
from rennala.study.outcomes import Curve, TrialOutcome

Measure = Callable[[TrialOutcome], float | None]

PANELS = 24  # the most in one figure
_COLUMNS = 3
_GRID = 300  # points of a band


def against_condition(study: Comparison, measure: Measure, label: str) -> Figure | None:
    """Plots a measure against the first condition, with a line for each method.

    Each combination of the other conditions gets a panel.
    """
    others = _others(study)
    figure, panels = _grid([panel_title(study, each, skip=1) for each in others], 0)
    drawn = []
    for axes, other in zip(panels, others, strict=False):
        for index, method in enumerate(study.methods):
            x, spreads = _series(study, method, other, measure)
            drawn += _draw(axes, x, spreads, index)
            missed = [at for at, spread in zip(x, spreads, strict=True) if spread.mean == math.inf]
            _mark_missed(axes, missed, index)
    names = study.methods if study.design.conditions else []
    return _finish(figure, panels, study, drawn, label, names)


def clocks(study: Comparison) -> Figure | None:
    """Plots when each method's last round ended, beside its modelled and predicted times."""
    measures: dict[str, Measure] = {
        "measured" if study.design.live else "simulated": lambda run: run.summary.time or None,
        **({"modelled": lambda run: run.summary.modelled} if study.design.live else {}),
        "predicted": lambda run: run.summary.predicted,
    }
    methods = study.methods if study.design.conditions else [None]
    cells = list(product(_others(study), methods))
    titles = ["\n".join(filter(None, (name, panel_title(study, o, skip=1)))) for o, name in cells]
    figure, panels = _grid(titles, len(methods))
    drawn = []
    for axes, (other, only) in zip(panels, cells, strict=False):
        for index, measure in enumerate(measures.values()):
            for method in [only] if only else study.methods:
                drawn += _draw(axes, *_series(study, method, other, measure), index)
    return _finish(figure, panels, study, drawn, "time of the whole run (s)", list(measures))


def curves(study: Comparison, against: str, label: str) -> Figure | None:
    """Plots the study's metric against "time" or "gradients", with a panel for each condition."""
    # Sort so that the first condition changes along a row of panels.
    conditions = sorted(study.conditions, key=lambda each: each[::-1])
    columns = len({each[:1] for each in conditions})
    figure, panels = _grid([panel_title(study, each) for each in conditions], columns, same_x=False)
    values = []
    for axes, condition in zip(panels, conditions, strict=False):
        ends = []
        for index, method in enumerate(study.methods):
            seeds = [run.curve() for run in study.best[method, condition].runs if run.can_arrive]
            _draw_seeds(axes, seeds, against, index)
            values += [value for each in seeds for value in each.value if math.isfinite(value)]
            ends += [getattr(each, against)[-1] for each in seeds]
        if math.isfinite(study.goal.target):
            axes.axhline(study.goal.target, color="0.5", lw=0.6)
        if spans_decades(ends):
            axes.set_xscale("log", nonpositive="mask")
        else:
            axes.locator_params("x", nbins=4)
    if not values:
        return None
    _scale_y(panels[0], values)
    _label(figure, panels, label, study.goal.metric)
    _legend(figure, study.methods, markers=False)
    return figure


def _draw_seeds(axes: Axes, seeds: list[Curve], against: str, index: int) -> None:
    """Draws the median and quartiles of many seeds, or else each seed with the first in bold."""
    style = line_style(index)
    if len(seeds) < QUARTILES_FROM:
        for seed, curve in enumerate(seeds):
            weight = {"lw": 0.6, "alpha": 0.3} if seed else {"lw": 1.3}
            plot(axes, getattr(curve, against), curve.value, None, **style | weight)
        return
    known = np.unique(np.concatenate([getattr(curve, against) for curve in seeds]))
    x = known[np.unique(np.linspace(0, len(known) - 1, _GRID).round().astype(int))]
    # Each seed holds its last evaluation until its next, and after its end.
    held = [c.value[np.searchsorted(getattr(c, against), x, "right").clip(1) - 1] for c in seeds]
    low, median, high = np.percentile(held, [25, 50, 75], axis=0)
    plot(axes, x, median, None, **style, lw=1.3)
    axes.fill_between(x, low, high, color=style["color"], alpha=0.2, lw=0)


def _others(study: Comparison) -> list[Condition]:
    """Returns each combination of the conditions after the first, with 0 as the first's index.

    Each is one panel. The conditions (0, 0), (0, 1), (1, 0) and (1, 1) give (0, 0) and (0, 1).
    """
    return sorted({(0, *condition[1:])[: len(condition)] for condition in study.conditions})


def _series(
    study: Comparison, method: str, other: Condition, measure: Measure
) -> tuple[list[float], list[Spread]]:
    """Returns the x values and the spreads of one method's line in one panel."""
    if not study.design.conditions:
        return [study.methods.index(method)], [_spread(study.best[method, ()], measure)]
    points = sorted((x, index) for index, x in enumerate(_positions(study.design.conditions[0])))
    spreads = [_spread(study.best[method, (index, *other[1:])], measure) for _, index in points]
    return [x for x, _ in points], spreads


def _spread(candidate: Candidate, measure: Measure) -> Spread:
    """A run that is missing has not missed the target, so it is left out."""
    done = candidate.done
    return done.spread(measure) if done.runs else Spread(*[math.nan] * 3)


def _positions(axis: Axis) -> list[float]:
    return axis.values if axis.is_numeric else list(range(len(axis.values)))


def _draw(axes: Axes, x: list[float], spreads: list[Spread], index: int) -> list[float]:
    """Draws the means, with whiskers for the range and a box for any quartiles.

    Returns the values that it has drawn.
    """
    mean, low, high, *quartiles = drawn = np.where(np.isfinite(spreads), spreads, np.nan).T
    style = _style(index)
    axes.plot(x, mean, lw=1.2, **style)
    middle, reach = (low + high) / 2, (high - low) / 2
    axes.errorbar(x, middle, reach, fmt="none", ecolor=style["color"], elinewidth=0.8, capsize=2)
    axes.vlines(x, quartiles[0], quartiles[1], style["color"], lw=6, alpha=0.3)
    return [*drawn[np.isfinite(drawn)]]


def _style(index: int) -> dict[str, Any]:
    """Returns a line's style. Later markers are open, so that coinciding lines all show."""
    fill = "none" if index else "full"
    return line_style(index) | {"marker": marker(index), "ms": 5 if index else 4, "fillstyle": fill}


def _mark_missed(axes: Axes, x: list[float], index: int) -> None:
    """Marks, on a row above the plot, the x values at which a method missed the target."""
    if x:
        style: dict[str, Any] = _style(index) | {"ls": "none", "clip_on": False}
        axes.plot(x, [1.07] * len(x), transform=axes.get_xaxis_transform(), **style)
        axes.text(-0.02, 1.07, "missed", transform=axes.transAxes, size=7, ha="right", va="center")
        axes.set_title(axes.get_title(), size=9, parse_math=False, pad=16)


def _grid(titles: Sequence[str], columns: int, *, same_x: bool = True) -> tuple[Figure, list[Axes]]:
    """Makes a figure with a panel for each title, in `columns` columns if that many suit it."""
    count = min(len(titles), PANELS)
    if not 1 < columns <= _COLUMNS:
        columns = 2 if count == 4 else min(count, _COLUMNS)
    rows = math.ceil(count / columns)
    size = (WIDTH / 2, 2.7) if count == 1 else (WIDTH, 0.7 + 1.9 * rows)
    figure = Figure(figsize=size, layout="constrained")
    panels: list[Axes] = []
    for number, title in enumerate(titles[:count], start=1):
        first = panels[0] if panels else None
        axes = figure.add_subplot(
            rows, columns, number, sharey=first, sharex=first if same_x else None
        )
        axes.set_title(title, size=9, parse_math=False)
        axes.tick_params(labelsize=8, labelleft=(number - 1) % columns == 0, which="both")
        panels.append(axes)
    return figure, panels


def _finish(
    figure: Figure,
    panels: list[Axes],
    study: Comparison,
    drawn: list[float],
    label: str,
    names: list[str],
) -> Figure | None:
    """Sets the scales, the labels and the legend. Returns None if nothing was drawn."""
    if not drawn:
        return None
    conditions = study.design.conditions
    axis = conditions[0] if conditions else Axis("method", list(study.methods))
    _scale_x(panels, axis)
    _scale_y(panels[0], drawn, from_zero=True)
    unit = " (s)" if is_time(axis) else ""
    _label(figure, panels, axis_name(study, axis) + unit, label)
    _legend(figure, names, markers=True)
    return figure


def _scale_x(panels: list[Axes], axis: Axis) -> None:
    """Sets the x axis: named ticks for text values, and a log scale for uneven numbers."""
    x = _positions(axis)
    first = panels[0]
    if not axis.is_numeric:
        first.set_xlim(-0.5, len(x) - 0.5)
        room = (44 if len(panels) == 1 else 30) // len(x)  # characters for each label
        names = value_labels(axis)
        if all(len(word) <= room for name in names for word in name.split()):
            style: dict[str, Any] = {"labels": [wrapped(name, room) for name in names]}
        else:
            style = {
                "labels": [wrapped(name, 24) for name in names],
                "rotation": 40,
                "ha": "right",
            }
        for axes in panels:
            axes.set_xticks(x, parse_math=False, **style)
        return
    gaps = np.diff(np.unique(x))
    # Values such as 1, 10, 100 are uneven. A 0 among them needs symlog, so the test is stricter.
    is_uneven = min(x) >= 0 and len(gaps) > 1 and gaps.max() > (3 if min(x) else 5) * gaps.min()
    if is_uneven and min(x) > 0:
        first.set_xscale("log")
    elif is_uneven:
        first.set_xscale("symlog", linthresh=min(value for value in x if value), linscale=0.4)
    # Put a tick at each value, if they are few and their labels will not collide.
    if len(x) <= 6 and (is_uneven or not len(gaps) or gaps.max() < 2.5 * gaps.min()):
        first.xaxis.set_minor_locator(NullLocator())
        first.set_xticks(x, [f"{value:g}" for value in x])


def _scale_y(axes: Axes, values: list[float], *, from_zero: bool = False) -> None:
    if spans_decades(values):
        axes.set_yscale("log", nonpositive="mask")
        axes.margins(y=0.1)
    elif from_zero:
        axes.set_ylim(0, 1.1 * max(values) or 1)


def _label(figure: Figure, panels: list[Axes], x: str, y: str) -> None:
    if len(panels) == 1:
        panels[0].set_xlabel(x, parse_math=False)
        panels[0].set_ylabel(wrapped(y, 30), parse_math=False)
    else:
        figure.supxlabel(x, size=9, parse_math=False)
        figure.supylabel(wrapped(y, 34), size=9, parse_math=False, ma="center")


def _legend(figure: Figure, names: Sequence[str], *, markers: bool) -> None:
    if not names:
        return
    style_of = _style if markers else line_style
    lines = [Line2D([], [], **style_of(index)) for index in range(len(names))]
    columns = min(len(names), max(1, int(figure.get_figwidth() * 16 / (8 + max(map(len, names))))))
    add_legend(
        figure, lines, names, loc="outside upper center", ncols=columns, fontsize=8, columnspacing=1
    )
