"""Carries a study from start to end: checks its folder, does its missing runs, and concludes."""

import math
import os
import shlex
import shutil
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from rennala.console import log
from rennala.interrupts import stop_as_ctrl_c
from rennala.processes.ray_cluster import require_ray
from rennala.study.conclusion import compare, conclude
from rennala.study.design import DESIGN, Design, Flags, Trial
from rennala.study.inputs import listed
from rennala.study.numbering import StoredRuns
from rennala.study.outcomes import TrialOutcome
from rennala.study.progress import StudyProgress
from rennala.study.runners import Endings, Failure, run_here
from rennala_core.errors import InputError, RunError
from rennala_core.folder import files
from rennala_core.spec.cluster import all_powers_of


class Sweep:
    """One call of `rennala sweep`, in a folder that the caller has claimed.

    With no `design`, it continues the study that `folder` holds, amended by the `flags`.
    """

    def __init__(self, design: Design | None, flags: Flags, folder: Path, *, resume: bool) -> None:
        folder = folder.absolute()
        self.folder = folder
        self._is_new = not (folder / DESIGN).exists()
        if self._is_new:
            if not design:
                raise InputError(f"{folder} holds no study, since it has no {DESIGN}")
            if any(folder.iterdir()):
                raise InputError(f"{folder} is not empty; choose another --out")
            files.check_unused(folder)
        elif not resume:
            raise InputError(f"{folder} holds a study; --resume it, or choose another --out")
        self.design = design or Design.read(folder).amended(flags)
        if not math.isfinite(self.design.target or 0):
            raise InputError(f"the target must be a finite number, and not {self.design.target}")
        self._is_amended = False
        if not self._is_new:
            stored = Design.read(folder)
            self._is_amended = not self.design.asks_the_same_as(stored)
            self.design = self.design.in_place_of(stored)
        self._trials = self.design.trials()
        self._errors: dict[str, Failure] = {}

    def run(self, jobs: int | None, ray: str | None) -> None:
        """Does the runs that are missing or out of date. Raises an error if all of them fail.

        It also raises if the runs' files keep changing.
        """
        self._check(jobs, ray)
        with stop_as_ctrl_c():
            try:
                self._bring_up_to_date(jobs, ray)
            except KeyboardInterrupt:
                log.info(
                    "interrupted; to go on: rennala sweep --resume %s",
                    shlex.quote(str(self.folder)),
                )
                raise
            finally:
                self._leave_nothing_if_nothing_ran()
        if len(self._errors) == len(self._trials):
            reason, is_bad_input = next(iter(self._errors.values()))
            raise (InputError if is_bad_input else RunError)(f"every run failed: {reason}")

    def conclude(self) -> list[str]:
        """Writes the report and the tables, and returns the lines to print."""
        errors = {name: failure.reason for name, failure in self._errors.items()}
        study = compare(self.design, self._trials, errors, self.folder)
        lines, _ = conclude(study, self.folder, self.folder, None)
        return lines

    def _bring_up_to_date(self, jobs: int | None, ray: str | None) -> None:
        """Does the missing runs, and then once more those that an edit has outdated meanwhile."""
        self._do_missing_runs(jobs, ray)
        if not self._changed_files():
            return
        self._trials = self.design.trials()  # [theory] takes its constants from the data
        self._do_missing_runs(jobs, ray)
        if changed := self._changed_files():
            where = ", or is not the same on Ray's nodes as here" if ray else ""
            raise RunError(
                f"{listed(changed)} keeps changing while the runs use it{where}, so they cannot be "
                "compared. If the runs write it themselves, have them write it with Python's "
                "open(). Then go on with: "
                f"rennala sweep --resume {shlex.quote(str(self.folder))}"
            )

    def _do_missing_runs(self, jobs: int | None, ray: str | None) -> None:
        self._errors = {}
        files.remove_leftovers(self.folder)
        self._choose_folders()
        missing = [trial for trial in self._trials if not self._outcome(trial).is_done]
        for trial in missing:
            shutil.rmtree(self.folder / trial.name, ignore_errors=True)
        with (
            StudyProgress(len(self._trials) - len(missing), len(self._trials)) as progress,
            closing(self._start(missing, jobs, ray)) as endings,
        ):
            for trial, failure in endings:
                if failure:
                    self._errors[trial.name] = failure
                progress.ended(self._outcome(trial))

    def _choose_folders(self) -> None:
        """Gives each trial its folder, and stores the design with that choice."""
        stored = StoredRuns(self.design, self._trials, self.folder)
        if self._is_amended:
            stored.check_some_match()
            self._is_amended = False
        outdated = stored.outdated()
        if again := stored.superseded(set(outdated)):
            changed = listed(path for name in again for path in outdated[name])
            log.info(
                "%s: doing %s of the runs again, in new folders",
                f"{changed} changed" if changed else "the code or data may have changed",
                f"{len(again):,}",
            )
        self._trials = stored.numbered(set(outdated))
        runs = [trial.name for trial in self._trials]
        self.design = replace(self.design, runs=runs, older_runs=stored.older_runs())
        self.design.write(self.folder)

    def _changed_files(self) -> list[Path]:
        """Returns the files whose changes make some of the trials' runs out of date."""
        outdated = StoredRuns(self.design, self._trials, self.folder).outdated()
        return [path for trial in self._trials for path in outdated.get(trial.name, ())]

    def _check(self, jobs: int | None, ray: str | None) -> None:
        live = self.design.live
        if ray and live:
            raise InputError("--ray spreads simulated runs; leave out --live")
        if ray:
            require_ray()
        if not live:
            for trial in self._trials:
                all_powers_of(trial.experiment, "simulate")  # raises if a worker has no power
        for note in self.design.advice:
            log.warning("note: %s", note)

    def _start(self, trials: list[Trial], jobs: int | None, ray: str | None) -> Endings:
        if not ray:
            live = self.design.live
            at_once = _live_runs_at_once(trials, jobs or 1) if live else jobs or 1
            return run_here(trials, self.folder, self.design.project, at_once, live=live)
        from rennala.study.ray_runner import run_on_ray

        return run_on_ray(trials, self.folder, self.design.project, ray, jobs)

    def _outcome(self, trial: Trial) -> TrialOutcome:
        """Raises InputError if the run shows that the study's metric does not exist."""
        failure = self._errors.get(trial.name)
        error = failure.reason if failure else None
        outcome = TrialOutcome.read(trial, self.folder, self.design.goal, error)
        metric = self.design.metric
        if metric and outcome.is_done and not outcome.values_of(metric):
            known = sorted({name for scores in outcome.scores for name in scores.metrics})
            has = f"it has {', '.join(known)}" if known else "the problem evaluates nothing"
            raise InputError(
                f"run {trial.name} has no metric {metric!r}; {has}. Then go on with: "
                f"rennala sweep --resume {shlex.quote(str(self.folder))} --metric NAME"
            )
        return outcome

    def _leave_nothing_if_nothing_ran(self) -> None:
        """Removes a new study that has no run, so that the same command works once it is mended."""
        if self._is_new and [path.name for path in self.folder.iterdir()] == [DESIGN]:
            (self.folder / DESIGN).unlink()


def _live_runs_at_once(trials: list[Trial], jobs: int) -> int:
    """Returns how many live runs fit with a core for each process, up to `jobs`.

    Runs that shared cores would slow each other, and their times are the study's result.
    """
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    processes = 1 + max((trial.experiment.listed for trial in trials), default=0)
    at_once = max(1, min(jobs, cores // processes))
    if at_once < min(jobs, len(trials)):
        log.info(
            "doing %d at a time, so that runs do not slow each other: a live run has %d processes, "
            "and this machine has %d cores",
            at_once,
            processes,
            cores,
        )
    return at_once
