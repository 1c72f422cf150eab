"""Shows a study's progress: a bar on a terminal, and a line for each run elsewhere."""

import math
import sys
import time
from typing import Self

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from rennala.console import say, time_left
from rennala.study.outcomes import TrialOutcome

_WARNINGS = 3  # the most that are shown; the report has more


class StudyProgress:
    def __init__(self, done: int, total: int) -> None:
        self._done = done
        self._done_before = done
        self._total = total
        self._began = time.monotonic()
        columns = MofNCompleteColumn(), *Progress.get_default_columns()
        self._bar = Progress(
            *columns, console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
        )
        self._task = self._bar.add_task("runs", total=total, completed=done)
        self._errors: set[str | None] = set()
        self._warnings: set[str] = set()

    def __enter__(self) -> Self:
        if not self._bar.disable:
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def ended(self, run: TrialOutcome) -> None:
        """Counts a run as done, and prints its error and warnings unless they were shown before."""
        self._done += 1
        self._bar.advance(self._task)
        if self._bar.disable or run.status == "failed":
            value = "" if math.isnan(run.value) else f", {run.goal.metric} {run.value:.6g}"
            pace = (time.monotonic() - self._began) / (self._done - self._done_before)
            left = f" ({time_left(pace * rest)})" if (rest := self._total - self._done) else ""
            say(f"[{self._done}/{self._total}] {run.trial.label}: {run.status}{value}{left}")
        if run.status == "failed" and run.summary.reason not in self._errors:
            self._errors.add(run.summary.reason)
            say(f"error: {run.summary.reason}")
        for note in run.warnings:
            if len(self._warnings) < _WARNINGS and note not in self._warnings:
                self._warnings.add(note)
                say(f"{note} (run {run.trial.name})")
