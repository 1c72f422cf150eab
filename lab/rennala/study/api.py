"""Studies from Python: `rennala.sweep`, and the `Study` that it returns."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rennala.api import checked, load
from rennala.folders import PathName, claimed_folder
from rennala.study import exports
from rennala.study.conclusion import stored_comparison
from rennala.study.design import DESIGN, Design, Flags
from rennala.study.sweep import Sweep
from rennala.study.tables import condition_name
from rennala.study.verdicts import verdict
from rennala_core.errors import InputError
from rennala_core.spec.experiment import Experiment
from rennala_core.spec.loading import to_inline

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Study:
    """The results of a study, read from its folder. Printing it says which method wins."""

    def __init__(self, folder: PathName) -> None:
        self.folder = Path(folder)
        if not (self.folder / DESIGN).exists():
            raise InputError(f"{folder} holds no study, since it has no {DESIGN}")
        self._study = stored_comparison(self.folder)

    @cached_property
    def table(self) -> "DataFrame":
        """A row for each run, as in sweep.csv. `best` marks each method's best setting."""
        return _frame(exports.run_rows(self._study))

    @cached_property
    def curves(self) -> "DataFrame":
        """A row for each evaluation: the run's keys, its round, time and gradients, and metrics."""
        return _frame(exports.evaluation_rows(self._study))

    def figure(self, name: str = "time") -> "Figure":
        """Draws one of the report's figures, to restyle and save.

        "time", "gradients", "worker-seconds" and "bytes" show what each method needs to reach the
        target. "loss" and "loss-by-gradients" show the curves of the study's metric. The others are
        "staleness" and "clocks".
        """
        import matplotlib

        from rennala.report.figures import STYLE
        from rennala.study.report import drawings

        known = drawings(self._study)
        for ending in "", "-by-gradients":
            known.setdefault(self._study.goal.metric + ending, known[f"loss{ending}"])
        if name not in known:
            raise InputError(f"there is no figure {name!r}; choose from {', '.join(known)}")
        with matplotlib.rc_context(STYLE):
            figure = known[name].draw()
        if figure is None:
            raise InputError(f"no run has a value for {name!r}. Did any reach the target?")
        return figure

    def __repr__(self) -> str:
        study = self._study
        lines = [f"Study {self.folder}, by the time to {study.goal.words}"]
        for condition in study.conditions:
            parts = condition_name(study, condition), verdict(study, condition)
            lines.append(": ".join(filter(None, parts)))
        return "\n".join(lines)


def sweep(
    experiment: Experiment | PathName | Mapping[str, Any],
    out: PathName | None = None,
    *,
    vary: Mapping[str, Iterable[Any]] | None = None,
    across: Mapping[str, Iterable[Any]] | None = None,
    seeds: int | None = None,
    metric: str = "loss",
    target: float | None = None,
    maximize: bool = False,
    jobs: int = 1,
    live: bool = False,
) -> Study:
    """Tries every combination, and compares the methods at their best under each condition.

    `experiment` comes from `rennala.load`, or is what that takes. The other arguments are the flags
    of `rennala sweep`: `vary={"method.step_size": [0.1, 1]}`. If `out` already holds the study,
    only the runs that it lacks are done.
    """
    if isinstance(experiment, str | Path | Mapping):
        experiment = load(experiment)
    source = checked(experiment).source
    for name, number in ("seeds", 1 if seeds is None else seeds), ("jobs", jobs):
        if not (isinstance(number, int) and number > 0):
            raise InputError(f"{name} must be a whole number above 0, and not {number!r}")
    flags = Flags(
        fixed=[f"{key}={to_inline(value)}" for key, value in source.overrides.items()],
        vary=_axes("vary", vary or {}),
        across=_axes("across", across or {}),
        seeds=seeds or 0,
        live=live,
        figures="",
        metric="" if metric == "loss" else metric,
        target=None if target is None else float(target),
        maximize=maximize,
    )
    text = source.document
    if not isinstance(text, str):
        given = ((key, value) for key, value in (text or {}).items() if value is not None)
        text = "".join(f"{key} = {to_inline(value)}\n" for key, value in given)
    is_begun = out is not None and (Path(out) / DESIGN).exists()
    with claimed_folder(None if is_begun else out, out if is_begun else None) as folder:
        study = Sweep(Design(str(source.file), text, **flags), flags, folder, resume=is_begun)
        study.run(jobs, ray=None)
        study.conclude()
    return Study(folder)


def _axes(name: str, axes: Mapping[str, Iterable[Any]]) -> list[str]:
    texts = []
    for key, values in axes.items():
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise InputError(f"{name} needs a list of values for {key}, and got {values!r:.80}")
        texts.append(f"{key}={','.join(map(to_inline, values))}")
    return texts


def _frame(rows: Iterable[dict[str, Any]]) -> "DataFrame":
    """Makes a DataFrame. An empty column holds NaN, as it does when pandas reads sweep.csv."""
    from pandas import DataFrame

    frame = DataFrame(rows)
    return frame.astype({name: float for name in frame if frame[name].isna().all()})
