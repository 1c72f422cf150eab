"""What a study asks for, as sweep.toml keeps it, and the runs that this comes to."""

import itertools
import math
import os
import re
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, TypedDict

import tomli_w

from rennala.api import with_theory
from rennala_core import limits
from rennala_core.data.text import read_text
from rennala_core.errors import InputError
from rennala_core.folder import files
from rennala_core.spec.experiment import Experiment
from rennala_core.spec.loading import parse_experiment, parse_overrides, parse_toml, parse_value

DESIGN = "sweep.toml"
METHOD, SEED = "method.name", "seed"
RUNS = 10_000

_FORMAT = 1
_HOLD = 1000  # rounds at `target_loss` before a run ends, unless the file has a `target_hold`
_OF_THE_CLUSTER = re.compile(r"(workers|server_link|faults|chaos)\b")


class Axis(NamedTuple):
    key: str
    values: list[Any]

    @property
    def is_numeric(self) -> bool:
        return all(type(value) in (int, float) for value in self.values)

    @staticmethod
    def parse(flag: str, text: str) -> "Axis":
        key, _, values = text.partition("=")
        if not values.strip(", "):
            raise InputError(f"{flag} {text}: expected KEY=A,B, such as method.step_size=0.1,0.5")
        if "[" in values or "{" in values:  # their commas are not separators
            return Axis(key.strip(), parse_value(f"[{values}]"))
        return Axis(key.strip(), [parse_value(v.strip()) for v in values.split(",") if v.strip()])


class Trial(NamedTuple):
    """One run. `condition` and `setting` are positions on the study's axes of each kind."""

    name: str  # of its folder
    keys: dict[str, Any]
    experiment: Experiment
    condition: tuple[int, ...]
    setting: tuple[int, ...]

    @property
    def method(self) -> str:
        return str(self.keys.get(METHOD, self.experiment.method.name))

    @property
    def label(self) -> str:
        return " ".join(f"{key}={as_typed(value)}" for key, value in self.keys.items())


class Flags(TypedDict):
    fixed: list[str]
    vary: list[str]
    across: list[str]
    seeds: int
    live: bool
    figures: str


@dataclass(frozen=True)
class Design:
    """The command's own words, and the file's `text`, which may have been edited since."""

    file: str
    text: str
    fixed: list[str]
    vary: list[str]
    across: list[str]
    seeds: int  # or 0, for the file's own
    live: bool
    figures: str  # their format, or none

    @staticmethod
    def of_file(file: Path, flags: Flags) -> "Design":
        return Design(str(file), read_text(file, limits.EXPERIMENT_BYTES), **flags)

    @staticmethod
    def read(folder: Path) -> "Design":
        path = folder / DESIGN
        stored = parse_toml(read_text(path, 4 * limits.EXPERIMENT_BYTES), str(path))
        if (version := stored.pop("format", None)) != _FORMAT:
            raise InputError(f"{path} has format {version}, not {_FORMAT}; upgrade rennala")
        try:
            moved, file = folder / stored.pop("file_from_here"), Path(stored.pop("file"))
            return Design(str(file if file.exists() and not moved.exists() else moved), **stored)
        except (TypeError, KeyError):
            raise InputError(f"{path}: is damaged") from None

    def write(self, folder: Path) -> None:
        """The file is named twice, so that the study can move with it or without."""
        file = Path(self.file).absolute().parent.resolve() / Path(self.file).name
        names = {"file": str(file), "file_from_here": os.path.relpath(file, folder.resolve())}
        files.replace_text(
            folder / DESIGN, tomli_w.dumps({"format": _FORMAT} | asdict(self) | names)
        )

    def amended(self, flags: Flags) -> "Design":
        """A key that is given again takes its new values."""
        return replace(
            self,
            fixed=self.fixed + flags["fixed"],
            vary=self.vary + flags["vary"],
            across=self.across + flags["across"],
            seeds=flags["seeds"] or self.seeds,
            live=flags["live"] or self.live,
            figures=flags["figures"] or self.figures,
        )

    @cached_property
    def conditions(self) -> list[Axis]:
        return [axis for axis in self._axes("--across", self.across) if _is_plain(axis)]

    @cached_property
    def tuned(self) -> list[Axis]:
        return [axis for axis in self._axes("--vary", self.vary) if _is_plain(axis)]

    @cached_property
    def axes(self) -> list[Axis]:
        """All of them. The last changes fastest."""
        axes = self._axes("--vary", self.vary) + self._axes("--across", self.across)
        if self.seeds:
            axes.append(Axis(SEED, list(range(min(self.seeds, RUNS + 1)))))
        keys = [axis.key for axis in axes]
        if twice := next((key for key in keys if keys.count(key) > 1), None):
            raise InputError(f"{twice} is under two of --vary, --across and --seeds; choose one")
        if not axes:
            raise InputError("give --vary KEY=A,B to tune, --across KEY=A,B to compare, or --seeds")
        if (size := math.prod(len(axis.values) for axis in axes)) > RUNS:
            raise InputError(f"this makes {size:,} combinations; the limit is {RUNS:,}")
        return axes

    @property
    def tuned_conditions(self) -> list[str]:
        """The keys under `--vary` that are more likely to be conditions."""
        return [axis.key for axis in self.tuned if _OF_THE_CLUSTER.match(axis.key)]

    def trials(self) -> list[Trial]:
        """Raises InputError if any of them is not a valid experiment."""
        places = list(itertools.product(*(range(len(axis.values)) for axis in self.axes)))
        trials = []
        for number, place in enumerate(places, start=1):
            at = {axis.key: index for axis, index in zip(self.axes, place, strict=True)}
            keys = {axis.key: axis.values[at[axis.key]] for axis in self.axes}
            condition, setting = (
                tuple(at[axis.key] for axis in axes) for axes in (self.conditions, self.tuned)
            )
            name = f"{number:0{len(str(len(places)))}}"
            trials.append(Trial(name, keys, self._experiment(keys), condition, setting))
        return trials

    def _experiment(self, keys: dict[str, Any]) -> Experiment:
        experiment = parse_experiment(
            self.text, Path(self.file), parse_overrides(self.fixed) | keys
        )
        experiment = with_theory(experiment, self.file)
        if experiment.target_loss is not None and experiment.target_hold is None:
            return experiment.model_copy(update={"target_hold": _HOLD})
        return experiment

    @staticmethod
    def _axes(flag: str, texts: list[str]) -> list[Axis]:
        """A key that is given again replaces its earlier values."""
        return list({axis.key: axis for axis in (Axis.parse(flag, t) for t in texts)}.values())


def as_typed(value: Any) -> str:
    """In TOML's brackets, with no quotes."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}={as_typed(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(as_typed, value)) + "]"
    return str(value).lower() if isinstance(value, bool) else str(value)


def _is_plain(axis: Axis) -> bool:
    """Methods are compared and seeds are averaged, under whichever flag they come."""
    return axis.key not in (METHOD, SEED)
