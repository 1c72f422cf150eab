"""Chooses the figures and captions for the report of one run, or of several overlaid."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from rennala.report import figures, overlay, timeline
from rennala.report.causes import causes_of
from rennala.report.saving import Panel, save_report
from rennala.report.series import Series
from rennala.report.story import story_of

_METRICS = 12  # the most metrics that get a figure


def write_report(
    folders: Sequence[Path], out: Path | None = None, figure_format: str | None = None
) -> list[Path]:
    """Writes the report of the runs in `folders`, and returns the files written.

    With a `figure_format`, each figure is also saved as a file.
    """
    names = overlay.names_of(folders)
    runs = list(map(Series, folders, names, overlay.distinct_labels(names)))
    return save_report(
        "run.html.jinja" if len(runs) == 1 else "overlay.html.jinja",
        _panels(runs),
        folders,
        out or (folders[0] if len(folders) == 1 else Path()),
        [figure_format] if figure_format else [],
        runs=runs,
        stories=list(map(story_of, runs)),
        causes=list(map(causes_of, runs)),
        differences=overlay.differences([run.experiment for run in runs]) if runs[1:] else {},
    )


def _panels(runs: list[Series]) -> Iterator[Panel]:
    caption = "When each round ended."
    if any(np.isfinite(run.predicted).any() for run in runs):
        caption += (
            " Thin dashes show the paper's time, for a network and a server that cost nothing."
        )
    yield Panel("times", "Round times", caption, figures.round_times(runs))
    if len(runs) == 1:
        yield Panel("workers", "Workers", _lanes_caption(runs[0]), timeline.lanes(runs[0]))
        yield Panel(
            "everyone",
            "All workers",
            "The gradients that were used, and each fault.",
            timeline.everyone(runs[0]),
        )
        caption = "Each round's length and bits were chosen so that its exchange would fit in it."
        yield Panel("adapt", "What adapt chose", caption, figures.choices(runs[0]))
    yield Panel("loss", "Loss", "", figures.losses(runs))
    caption = "The most steps by which a gradient of each round was out of date."
    yield Panel("staleness", "Staleness", caption, figures.staleness(runs))
    names = [*dict.fromkeys(name for run in runs for name in run.metrics)]
    for number, name in enumerate(names[:_METRICS], start=1):
        yield Panel(f"metric-{number}", name, "", figures.metric(runs, name))


def _lanes_caption(run: Series) -> str:
    if run.is_script:
        caption = "A lane's height is the pieces a second that the worker gave."
    else:
        caption = "A lane's height is the worker's power, and its label gives the peak."
        caption += " Unused gradients are drawn to their total, and not at their times."
    caption += " All lanes are to one scale. Faults lie under their lane."
    if run.size > timeline.LANES:
        caption += f" These are {timeline.LANES} of the workers."
    if run.in_hindsight:
        caption += " Powers that the experiment left out are estimated in hindsight."
    return caption
