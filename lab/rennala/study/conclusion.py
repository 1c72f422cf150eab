"""Concludes a study: writes its report and tables, and makes the lines that the command prints."""

from collections.abc import Mapping
from pathlib import Path

from rennala.study import exports, tables
from rennala.study.comparison import Comparison
from rennala.study.design import Design, Trial
from rennala.study.inputs import Inputs, changed_files
from rennala.study.numbering import StoredRuns
from rennala.study.older_runs import OlderRuns
from rennala.study.outcomes import TrialOutcome
from rennala.study.verdicts import verdict
from rennala_core.folder.reader import RunFolder

_UNFINISHED = 20  # the most unfinished runs that are listed at the end
_FIGURE_FORMATS = "pdf", "png"


def report_study(folder: Path, out: Path, figure_format: str | None) -> list[Path]:
    """Writes the report of a stored study, as its last sweep left it. Returns the files."""
    _, written = conclude(stored_comparison(folder), folder.absolute(), out, figure_format)
    return written


def stored_comparison(folder: Path) -> Comparison:
    folder = folder.absolute()
    design = Design.read(folder)
    if design.runs:
        trials = design.stored_trials(folder)
    else:  # format 1 does not say which folder is which run
        stored = StoredRuns(design, design.trials(), folder)
        stored.check_some_match()
        trials = stored.numbered(outdated=set())
    return compare(design, trials, {}, folder)


def compare(
    design: Design, trials: list[Trial], errors: Mapping[str, str], folder: Path
) -> Comparison:
    """`errors` gives the reason for each run that has just failed, by the name of its folder."""
    outcomes = [TrialOutcome.read(t, folder, design.goal, errors.get(t.name)) for t in trials]
    return Comparison(design, _of_one_version(design, outcomes))


def conclude(
    study: Comparison, folder: Path, out: Path, figure_format: str | None
) -> tuple[list[str], list[Path]]:
    """Writes the report and the tables. Returns the lines to print, and the report's files."""
    from rennala.study.report import write_study_report

    # Figures that were saved before are saved again, or they would go on showing the old runs.
    saved = (each for each in _FIGURE_FORMATS if (out / f"loss-by-gradients.{each}").exists())
    formats = {figure_format or study.design.figures, *saved} - {""}
    written = write_study_report(study, folder, out, sorted(formats))
    exports.save_csv(study, out)
    exports.save_json(study, out)
    lines = [f"saved: {written[0]}", ""]
    unfinished = tables.runs_table(study, only_unfinished=True)
    header, *rows = (row[:3] + row[5:] for row in unfinished)  # without the time and the loss
    if rows:
        lines += ["Runs that did not end well:", *tables.aligned([header, *rows[:_UNFINISHED]])]
        if len(rows) > _UNFINISHED:
            lines.append(f"and {len(rows) - _UNFINISHED:,} more")
        lines.append("")
    if remarks := tables.remarks(study):
        lines += [*remarks, ""]
    if study.seeds > 1:
        lines += [f"Means of {study.seeds} seeds, with their range in brackets.", ""]
    for condition in study.conditions:
        name = tables.condition_name(study, condition)
        lines += [f"{name}:"] * bool(name) + tables.aligned(tables.best_table(study, condition))
        lines += [verdict(study, condition), ""]
    return lines[:-1], written


def _of_one_version(design: Design, outcomes: list[TrialOutcome]) -> list[TrialOutcome]:
    """Marks as missing each run that used other versions of its files than the latest runs did."""
    records = {}
    # `older` gets the runs of format 1, which have no record of their inputs.
    older = []
    outdated: dict[str, list[Path]] = {}
    for run in (run for run in outcomes if run.is_done):
        if record := Inputs.read(run.folder):
            records[run.trial.name] = record
        elif run.trial.name in design.older_runs:
            older.append(RunFolder(run.folder))
        else:
            outdated[run.trial.name] = []
    outdated |= changed_files(records, design.project, on_disk=False)
    outdated |= OlderRuns(design.project).outdated_among(older)
    return [
        run.as_outdated(outdated[run.trial.name]) if run.trial.name in outdated else run
        for run in outcomes
    ]
