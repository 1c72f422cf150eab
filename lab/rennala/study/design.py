"""A study's design, which is stored as sweep.toml, and the trials that the design expands to."""

import itertools
import math
import os
import re
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import tomli_w

from rennala.api import with_theory
from rennala.study.axes import METHOD, SEED, VARIANT, Axis, Variant, as_typed, variants_in
from rennala.study.goal import Goal
from rennala_core import limits
from rennala_core.data.text import read_text
from rennala_core.errors import InputError
from rennala_core.folder import files
from rennala_core.spec.experiment import Experiment
from rennala_core.spec.loading import parse_experiment, parse_overrides, parse_toml

DESIGN = "sweep.toml"
RUNS = 10_000  # the most in one study

_FORMAT = 2
_DEFAULT_METHOD_OF_FORMAT_1 = "rennala"  # whatever the problem
_HOLD = 1000  # rounds at `target_loss` before a run ends, unless the file has a `target_hold`
_OF_THE_CLUSTER = re.compile(r"(workers|server_link|faults|chaos)\b")


class Trial(NamedTuple):
    """One run of a study.

    `keys` has the run's value for each axis, and its variant. `condition` has the index of its
    value on each `--across` axis, and `setting` has the same for each of the `tuned` axes.
    """

    name: str  # of its folder
    keys: dict[str, Any]
    experiment: Experiment
    condition: tuple[int, ...]
    setting: tuple[int, ...]
    tuned: list[Axis]

    @property
    def method(self) -> str:
        """The name of its line in the figures."""
        names = (str(self.keys[key]) for key in (VARIANT, METHOD) if key in self.keys)
        return ", ".join(names) or self.experiment.method.name

    @property
    def label(self) -> str:
        return " ".join(f"{key}={as_typed(value)}" for key, value in self.keys.items())


class Flags(TypedDict):
    """The flags of `rennala sweep`. `fixed` holds those of `--set`."""

    fixed: list[str]
    vary: list[str]
    across: list[str]
    seeds: int
    live: bool
    figures: str
    metric: str
    target: float | None
    maximize: bool


@dataclass(frozen=True)
class Design:
    """What a study asks for: the command's flags, and the text of the experiment file.

    The text is stored because the file may be edited later.
    """

    file: str
    text: str
    fixed: list[str]
    vary: list[str]
    across: list[str]
    seeds: int  # 0 means the file's own seed
    live: bool
    figures: str  # the format to save figures in, or empty
    metric: str = ""  # to compare, in place of the loss
    target: float | None = None
    maximize: bool = False
    default_method: str = ""  # for runs that name no method, in place of the experiment's default
    runs: list[str] = field(default_factory=list)  # each trial's folder, as the last sweep chose
    older_runs: list[str] = field(default_factory=list)  # the folders that format 1 made

    @staticmethod
    def of_file(file: Path, flags: Flags) -> "Design":
        return Design(str(file), read_text(file, limits.EXPERIMENT_BYTES), **flags)

    @staticmethod
    def read(folder: Path) -> "Design":
        path = folder / DESIGN
        stored = parse_toml(read_text(path, 4 * limits.EXPERIMENT_BYTES), str(path))
        if (version := stored.pop("format", None)) not in range(1, _FORMAT + 1):
            raise InputError(
                f"{path} has format {version}, and this rennala reads up to {_FORMAT}; "
                "upgrade rennala"
            )
        if version == 1:
            stored["default_method"] = _DEFAULT_METHOD_OF_FORMAT_1
            stored["older_runs"] = numbered_folders(folder)
        try:
            # Prefer the path relative to the study, and use the absolute one if only that exists.
            moved, file = folder / stored.pop("file_from_here"), Path(stored.pop("file"))
            return Design(str(file if file.exists() and not moved.exists() else moved), **stored)
        except (TypeError, KeyError):
            raise InputError(f"{path}: is damaged") from None

    def write(self, folder: Path) -> None:
        """Writes sweep.toml.

        The experiment file is named by an absolute and a relative path, so that the study can move
        alone or together with the file.
        """
        file = self.project / Path(self.file).name
        names = {"file": str(file), "file_from_here": os.path.relpath(file, folder.resolve())}
        keys = {key: value for key, value in asdict(self).items() if value is not None}
        files.replace_text(folder / DESIGN, tomli_w.dumps({"format": _FORMAT} | keys | names))

    def amended(self, flags: Flags) -> "Design":
        """Returns the design with further flags. A key that is given again takes its new values."""
        is_same_metric = flags["metric"] in ("", self.goal.metric)  # which keeps its old flags
        old_target = self.target if is_same_metric else None
        if "target_loss" in parse_overrides(flags["fixed"]) and self.goal.is_usual:
            old_target = None
        return replace(
            self,
            metric=flags["metric"] or self.metric,
            target=old_target if flags["target"] is None else flags["target"],
            maximize=flags["maximize"] or (self.maximize and is_same_metric),
            fixed=self.fixed + flags["fixed"],
            vary=self.vary + flags["vary"],
            across=self.across + flags["across"],
            seeds=flags["seeds"] or self.seeds,
            live=flags["live"] or self.live,
            figures=flags["figures"] or self.figures,
        )

    def in_place_of(self, stored: "Design") -> "Design":
        """Returns this design, with what `stored` knows about the runs already in the folder."""
        return replace(
            self,
            default_method=stored.default_method,
            runs=stored.runs,
            older_runs=stored.older_runs,
        )

    def asks_the_same_as(self, other: "Design") -> bool:
        keys = "project", "text", "fixed", "vary", "across", "seeds", "live"
        return all(getattr(self, key) == getattr(other, key) for key in keys)

    @cached_property
    def project(self) -> Path:
        """The folder of the experiment's file, to which the experiment's paths are relative."""
        return Path(self.file).absolute().parent.resolve()

    @property
    def goal(self) -> Goal:
        target = math.nan if self.target is None else self.target
        return Goal(self.metric or "loss", self.maximize, target)

    @cached_property
    def conditions(self) -> list[Axis]:
        """The axes to compare methods under, from `--across`."""
        return [axis for axis in self._axes("--across", self.across) if axis.is_plain]

    @cached_property
    def tuned(self) -> list[Axis]:
        """The axes on which every method's best value is chosen, from `--vary`."""
        return [axis for axis in self._axes("--vary", self.vary) if axis.is_plain]

    @cached_property
    def variants(self) -> list[Variant]:
        return variants_in(parse_toml(self.text, self.file), self.file)

    @cached_property
    def axes(self) -> list[Axis]:
        """The flags' axes, including the method and the seed. The last changes fastest."""
        axes = self._axes("--vary", self.vary) + self._axes("--across", self.across)
        if self.seeds:
            # One seed over the limit is enough to be refused.
            axes.append(Axis(SEED, list(range(min(self.seeds, RUNS + 1)))))
        keys = [axis.key for axis in axes]
        if twice := next((key for key in keys if keys.count(key) > 1), None):
            raise InputError(f"{twice} is under two of --vary, --across and --seeds; choose one")
        if not (axes or self.variants):
            raise InputError(
                "give --vary KEY=A,B to tune, --across KEY=A,B to compare, --seeds, or [variants]"
            )
        return axes

    @property
    def advice(self) -> list[str]:
        """Notes on keys under `--vary` whose values are more often compared than tuned."""
        notes = []
        for key, values in self.tuned:
            if _OF_THE_CLUSTER.match(key):
                notes.append(f"--vary picks the best {key}; to compare its values, use --across")
            elif all(isinstance(value, str) for value in values):
                notes.append(f"--vary picks the best {key}; for a line for each, use [variants]")
        return notes

    def trials(self) -> list[Trial]:
        """Returns a trial for each combination. Raises InputError if one is no valid experiment."""
        return self._trials(self._experiment)

    def stored_trials(self, folder: Path) -> list[Trial]:
        """Returns the last sweep's trials, for a report. Their experiments cannot be run."""
        trials = self._trials(self._experiment_without_files)
        if len(trials) != len(self.runs) or not all(str(name).isdecimal() for name in self.runs):
            raise InputError(f"{folder / DESIGN}: is damaged")
        return [each._replace(name=str(name)) for each, name in zip(trials, self.runs, strict=True)]

    def _trials(self, experiment_for: Callable[[dict[str, Any]], Experiment]) -> list[Trial]:
        grids = [(each, self._axes_of(each)) for each in self.variants or [Variant("", {}, [])]]
        size = sum(math.prod(len(axis.values) for axis in axes) for _, axes in grids)
        if size > RUNS:
            raise InputError(f"this makes {size:,} combinations; the limit is {RUNS:,}")
        trials: list[Trial] = []
        for variant, axes in grids:
            tuned = [axis for axis in axes if axis.is_plain and axis not in self.conditions]
            for indexes in itertools.product(*(range(len(axis.values)) for axis in axes)):
                at = {axis.key: index for axis, index in zip(axes, indexes, strict=True)}
                keys = {axis.key: axis.values[at[axis.key]] for axis in axes}
                experiment = experiment_for(variant.fixed | keys)
                # Padded with zeros, as in 001 to 120, so that the folders sort.
                name = f"{len(trials) + 1:0{len(str(size))}}"
                keys = {VARIANT: variant.name} | keys if self.variants else keys
                condition = tuple(at[axis.key] for axis in self.conditions)
                setting = tuple(at[axis.key] for axis in tuned)
                trials.append(Trial(name, keys, experiment, condition, setting, tuned))
        return trials

    def _axes_of(self, variant: Variant) -> list[Axis]:
        """A key that the variant sets or varies is left out of the flags' axes."""
        for key in variant.own_keys & {axis.key for axis in self.conditions}:
            raise InputError(f"{key} is under --across, so {variant.name!r} cannot have its own")
        return [*variant.vary, *(axis for axis in self.axes if axis.key not in variant.own_keys)]

    def _experiment(self, keys: dict[str, Any]) -> Experiment:
        experiment = parse_experiment(self.text, Path(self.file), self._overrides(keys))
        return _with_hold(with_theory(experiment, self.file))

    def _experiment_without_files(self, keys: dict[str, Any]) -> Experiment:
        """Parses a trial's experiment without opening the user's data or code.

        It skips [theory], which reads the data, and drops [local], whose check loads the user's
        method.
        """
        overrides = self._overrides(keys)
        for key in "local", "method.bits":  # bits are refused where there is no [local]
            overrides.pop(key, None)  # so that it is assigned last
            overrides[key] = None
        return _with_hold(parse_experiment(self.text, Path(self.file), overrides))

    def _overrides(self, keys: dict[str, Any]) -> dict[str, Any]:
        """Returns a trial's overrides, with `default_method` if nothing else names a method."""
        overrides = parse_overrides(self.fixed) | keys
        if not self.goal.is_usual:  # a run that stopped at a loss might miss another target
            overrides["target_loss"] = None
        elif self.target is not None:
            overrides["target_loss"] = self.target
        if not self.default_method:
            return overrides
        table = parse_toml(self.text, self.file).get("method", {})
        for key, value in overrides.items():
            if key == "method":
                table = value
            elif key == METHOD:
                table = {"name": value}
        if isinstance(table, dict) and "name" not in table:
            overrides.pop(METHOD, None)  # so that it is assigned last
            overrides[METHOD] = self.default_method
        return overrides

    @staticmethod
    def _axes(flag: str, texts: list[str]) -> list[Axis]:
        """Parses one flag's axes. A key that is given again replaces its earlier values."""
        return list({axis.key: axis for axis in (Axis.parse(flag, t) for t in texts)}.values())


def _with_hold(experiment: Experiment) -> Experiment:
    if experiment.target_loss is not None and experiment.target_hold is None:
        return experiment.model_copy(update={"target_hold": _HOLD})
    return experiment


def numbered_folders(study: Path) -> list[str]:
    return sorted((path.name for path in study.iterdir() if path.name.isdecimal()), key=int)
