"""Putting the figures and the words on one page."""

import base64
import io
import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib
from matplotlib.figure import Figure

from rennala.console import describe_metrics, in_bytes, seconds
from rennala.report import figures, timeline
from rennala.report.causes import causes_of
from rennala.report.series import Series
from rennala_core.errors import InputError
from rennala_core.folder import files

_METRICS = 12  # that get a figure


class Panel(NamedTuple):
    name: str
    title: str
    caption: str
    figure: Figure | None


def write_report(
    folders: Sequence[Path],
    out: Path | None = None,
    figure_format: str | None = None,
    names: Sequence[str] | None = None,
    tables: Sequence[Sequence[Sequence[str]]] = (),
) -> list[Path]:
    """Returns the files written. `tables`, each with its header row, go at the top."""
    if figure_format not in (None, "png", "pdf"):
        raise InputError(f"--figures should be png or pdf, not {figure_format!r}")
    runs = [Series(*each) for each in zip(folders, names or _names(folders), strict=True)]
    out = out or (folders[0] if len(folders) == 1 else Path())
    if (out / files.SUMMARY).exists() and [out.resolve()] != [f.resolve() for f in folders]:
        raise InputError(
            f"{out} holds a run, whose report this would replace; choose another --out"
        )
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make {out}: {error.strerror}; choose another --out") from None
    written = [out / files.REPORT]
    with matplotlib.rc_context(figures.STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, with its own fonts
        panels = [(panel, panel.figure) for panel in _panels(runs) if panel.figure]
        images = [(panel, _as_url(figure)) for panel, figure in panels]
        for panel, figure in panels if figure_format else ():
            written.append(out / f"{panel.name}.{figure_format}")
            with files.writing(written[-1]):
                figure.savefig(written[-1], dpi=200, bbox_inches="tight")
    files.replace_text(
        written[0],
        _render(runs=runs, causes=list(map(causes_of, runs)), images=images, tables=tables),
    )
    return written


def _panels(runs: list[Series]) -> Iterator[Panel]:
    yield Panel(
        "times",
        "Round times",
        "Dashed: the paper's time for each round, with a free network and server.",
        figures.round_times(runs),
    )
    if len(runs) == 1:
        some = runs[0].experiment.size > timeline.LANES
        caption = (
            "A lane's height is the worker's power, and its label gives the peak. "
            + f"These are {timeline.LANES} of the workers. " * some
            + "Powers that the experiment left out are estimated in hindsight."
            * runs[0].in_hindsight
        )
        yield Panel("workers", "Workers", caption, timeline.lanes(runs[0]))
        yield Panel("everyone", "All workers", "", timeline.everyone(runs[0]))
        caption = "Rounds are as short, and bits as many, as lets an exchange fit in a round."
        yield Panel("adapt", "What adapt chose", caption, figures.choices(runs[0]))
    yield Panel("loss", "Loss", "", figures.losses(runs))
    names = [*dict.fromkeys(name for run in runs for name in run.metrics)]
    for number, name in enumerate(names[:_METRICS], start=1):
        yield Panel(f"metric-{number}", name, "", figures.metric(runs, name))


def _names(folders: Sequence[Path]) -> list[str]:
    """The shortest ends of the paths that tell the runs apart."""
    paths = [folder.resolve() for folder in folders]
    if len({path.name for path in paths}) == len(set(paths)):
        return [path.name for path in paths]
    return [str(path.relative_to(os.path.commonpath(paths))) for path in paths]


def _as_url(figure: Figure) -> str:
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None}, dpi=144)
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def _render(**fields: Any) -> str:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"seconds": seconds, "metrics": describe_metrics, "bytes": in_bytes}
    template = Path(__file__).with_name("report.html.jinja").read_text(encoding="utf-8")
    return environment.from_string(template).render(**fields).encode(errors="replace").decode()
