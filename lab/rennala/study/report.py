"""Chooses the tables, figures and captions of a study's report.html."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from rennala.report.saving import Panel, save_report
from rennala.study import figures, tables
from rennala.study.axes import as_typed
from rennala.study.comparison import QUARTILES_FROM, Comparison
from rennala.study.verdicts import verdict

_WARNINGS = 20  # the most that are shown


def write_study_report(
    study: Comparison, folder: Path, out: Path, figure_formats: list[str]
) -> list[Path]:
    """Writes the report of the study in `folder` into `out`, and returns the files written."""
    # Each warning is shown once. The order is reversed, so that its first run is the one named.
    warnings = {text: run.trial.name for run in study.outcomes[::-1] for text in run.warnings}
    return save_report(
        "study.html.jinja",
        _panels(study),
        [folder],
        out,
        figure_formats,
        study=study,
        name=folder.name,
        axes=[(key, list(map(as_typed, values))) for key, values in study.design.axes],
        census=tables.census(study),
        remarks=tables.remarks(study),
        winners=tables.winners_table(study) if len(study.design.conditions) == 2 else None,
        results=[
            (tables.condition_name(study, c), verdict(study, c), tables.best_table(study, c))
            for c in study.conditions
        ],
        runs=tables.runs_table(study),
        warnings=sorted(warnings.items(), key=lambda pair: pair[1])[:_WARNINGS],
    )


class Drawing(NamedTuple):
    title: str
    caption: str
    draw: Callable[[], Figure | None]


def drawings(study: Comparison) -> dict[str, Drawing]:
    """Returns the study's figures by name. Each is drawn only when it is asked for."""
    goal, metric = study.goal.words, study.goal.metric
    first = "Each method at its best setting, until it stays at the target."
    lines = "The grey line is the target."
    if study.seeds > 1:
        first += f" A point is the mean of {study.seeds} seeds, and a whisker is their range."
    if len(study.conditions) > figures.PANELS:
        first += f" At most {figures.PANELS} panels are drawn."
    if study.seeds >= QUARTILES_FROM:
        first += " A box is their quartiles."
        lines += " A line is the median of the seeds, and a band is their quartiles."
    elif study.seeds > 1:
        lines += " Faint lines are other seeds."
    clocks = "Predicted is the paper's time for as many rounds, on a free network."
    if study.design.live:
        clocks = f"Modelled is the simulator's time, with links and faults. {clocks}"

    def spent(field: str, name: str, caption: str, unit: str = "") -> Drawing:
        def draw() -> Figure | None:
            label = f"{name} to {goal}{unit}"
            return figures.against_condition(study, lambda run: getattr(run.arrival, field), label)

        return Drawing(f"{name.capitalize()} to {goal}", caption, draw)

    return {
        "time": spent("time", "time", first, " (s)"),
        "loss": Drawing(
            f"{metric} by time", lines, partial(figures.curves, study, "time", "time (s)")
        ),
        "loss-by-gradients": Drawing(
            f"{metric} by gradients",
            "",
            partial(figures.curves, study, "gradients", "gradients used"),
        ),
        "gradients": spent("gradients", "gradients", "Those that the same runs had used by then."),
        "worker-seconds": spent(
            "worker_seconds",
            "worker-seconds",
            "The seconds for which workers had an unfinished job, summed over the workers.",
        ),
        "bytes": spent("bytes", "bytes", "The tensors that crossed all links, in both directions."),
        "staleness": Drawing(
            "Staleness",
            "The most steps by which a round's gradients were out of date, as a mean over rounds.",
            partial(figures.against_condition, study, lambda run: run.staleness, "staleness"),
        ),
        "clocks": Drawing(
            "Measured, modelled and predicted" if study.design.live else "Simulated and predicted",
            clocks,
            partial(figures.clocks, study),
        ),
    }


def _panels(study: Comparison) -> Iterator[Panel]:
    has_staleness = any(run.staleness > 0 for best in study.best.values() for run in best.runs)
    for name, (title, caption, draw) in drawings(study).items():
        if name != "staleness" or has_staleness:
            yield Panel(name, title, caption, draw())
