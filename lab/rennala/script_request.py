"""What the command line of `rennala launch` says about the script and its experiment."""

import os
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from rennala.api import load
from rennala_core import limits
from rennala_core.data.text import read_text
from rennala_core.spec.experiment import Experiment
from rennala_core.spec.loading import parse_toml

_MOST_WORKERS = 16  # of a run that others may join


class Request(NamedTuple):
    """What the command line says."""

    script: Path
    argv: list[str]
    file: Path | None
    overrides: dict[str, Any]
    workers: int | None = None  # if the hosts say
    is_open: bool = False  # to others, who join it

    @property
    def factory(self) -> str:
        return f"{self.script}:__main__"

    def load(self, keys: dict[str, Any] | None = None) -> Experiment:
        text = read_text(self.file, limits.EXPERIMENT_BYTES) if self.file else ""
        needs_spares = self.is_open and "max_workers" not in parse_toml(text, str(self.file))
        spares = {"max_workers": _MOST_WORKERS} if needs_spares else {}
        return load(self.file or {}, spares | self.overrides | (keys or {}))


class Surroundings:
    """The folder and the environment in which the script began, where its copies must begin too.

    The script may set variables, such as Lightning's seed, on which its first lines depend.
    """

    def __init__(self) -> None:
        self._folder = Path.cwd()
        self._environment = dict(os.environ)

    @contextmanager
    def restored(self) -> Iterator[None]:
        now = dict(os.environ)
        try:
            os.environ.clear()
            os.environ.update(self._environment)
            with chdir(self._folder):
                yield
        finally:
            os.environ.clear()
            os.environ.update(now)
