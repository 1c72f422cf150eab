"""Which of a study's numbered folders is which run.

A folder is known by the experiment in it. So a study can gain seeds and values and keep its runs,
and no change to it can pass one run off as another.
"""

import json
import tomllib
from collections import defaultdict
from contextlib import suppress
from itertools import count
from pathlib import Path

from rennala.study.design import Trial
from rennala.study.outcomes import DONE
from rennala_core.errors import InputError
from rennala_core.folder.reader import RunFolder
from rennala_core.spec.experiment import Experiment
from rennala_core.spec.loading import to_toml


def numbered_as_stored(trials: list[Trial], study: Path, live: bool) -> list[Trial]:
    """A trial that has been done gets that folder. No other gets the folder of a run that has."""
    done: dict[tuple[str, bool], list[str]] = defaultdict(list)
    for folder in sorted(path for path in study.iterdir() if path.name.isdecimal()):
        with suppress(InputError):
            if (run := RunFolder(folder)).summary.status in DONE:
                done[_identity(run.experiment), not run.summary.simulated].append(folder.name)
    taken = {int(name) for names in done.values() for name in names}
    free, numbered, kept = (n for n in count(1) if n not in taken), [], 0
    for trial in trials:
        experiments = trial.experiment, _with_no_target(trial.experiment)
        names = next(filter(None, (done[_identity(each), live] for each in experiments)), None)
        name = names.pop(0) if names else f"{next(free):0{len(trial.name)}}"
        numbered.append(trial._replace(name=name))
        kept += int(name) in taken
    if taken and not kept:
        raise InputError(
            f"{study} is a study of another file or other keys, and none of its runs would be "
            "kept; give --resume alone to go on with it, or start a new one with --out"
        )
    return numbered


def _identity(experiment: Experiment) -> str:
    """The same for an experiment and for the copy of it in a run's folder."""
    return json.dumps(tomllib.loads(to_toml(experiment)), sort_keys=True)


def _with_no_target(experiment: Experiment) -> Experiment:
    """A run that went on to its end can be judged by any target."""
    return experiment.model_copy(update={"target_loss": None, "target_hold": None})
