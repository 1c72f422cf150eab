"""Reading a run folder, finished or not."""

import csv
import json
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

from rennala_core.errors import InputError
from rennala_core.folder import files
from rennala_core.folder.entry import Entry
from rennala_core.power.schedule import Power
from rennala_core.spec.experiment import Experiment, group_powers, powers_of
from rennala_core.spec.loading import read_experiment, read_power


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.summary: dict[str, Any] = json.loads((path / files.SUMMARY).read_bytes())
            version = self.summary["format"]
        except OSError:
            raise InputError(f"{path} is not a run folder: it has no {files.SUMMARY}") from None
        except (ValueError, TypeError, KeyError):
            raise InputError(f"{path / files.SUMMARY} is not a run's summary") from None
        files.check_format(version, path / files.SUMMARY)

    @cached_property
    def experiment(self) -> Experiment:
        return read_experiment(self.path / files.EXPERIMENT)

    @cached_property
    def rounds(self) -> list[dict[str, Any]]:
        """The rows of rounds.csv, as numbers. Empty cells are None, and `counts` is a dict."""
        path = self.path / files.ROUNDS
        csv.field_size_limit(max(csv.field_size_limit(), 1 << 26))  # `counts` grows with n
        reader = csv.DictReader(
            line.decode("utf-8-sig", "replace") for line in files.whole_lines(path)
        )
        try:
            return [{key: _cell(key, row[key]) for key in files.COLUMNS} for row in reader]
        except (ValueError, KeyError, TypeError, AttributeError, csv.Error) as error:
            raise InputError(f"{path}, line {reader.line_num}: is damaged ({error})") from None

    @cached_property
    def events(self) -> list[dict[str, Any]]:
        return list(self._parse(files.EVENTS, json.loads))

    @cached_property
    def encoding(self) -> dict[str, Any] | None:
        """How rows become features, for a built-in problem that has data."""
        path = self.path / files.ENCODING
        try:
            return dict(json.loads(path.read_bytes())) if path.exists() else None
        except (ValueError, TypeError):
            raise InputError(f"{path}: is damaged") from None

    def entries(self) -> Iterator[Entry]:
        return self._parse(files.RECORD, Entry.from_line)

    def power_changes(self) -> Iterator[tuple[int, float, Power]]:
        """Each `rennala power` that took effect: the worker, the time, and a new `Power`."""
        for event in self.events:
            if event["event"] == "power":
                worker, table = event["worker"], read_power(event["power"], files.EVENTS)
                only = range(worker, worker + 1)
                yield worker, event["time"], group_powers(table, self.experiment.seed, only)[worker]

    def powers(self, estimates: dict[int, Power] | None = None) -> dict[int, Power]:
        """The experiment's powers, or else the estimates, with the changes made during the run."""
        powers = powers_of(self.experiment) | (estimates or {})
        for worker, time, power in self.power_changes():
            powers[worker] = powers[worker].then(time, power) if worker in powers else power
        return powers

    def _parse(self, name: str, parse: Any) -> Iterator[Any]:
        for number, line in enumerate(files.whole_lines(self.path / name), start=1):
            try:
                yield parse(line)
            except (ValueError, KeyError, TypeError) as error:
                raise InputError(
                    f"{self.path / name}, line {number}: is damaged ({error})"
                ) from None


def _cell(column: str, text: str) -> Any:
    if column == "counts":
        pairs = (pair.split(":") for pair in text.split())
        return {int(worker): int(count) for worker, count in pairs}
    if column in ("round", "gradients"):
        return int(text)
    return float(text) if text or column == "time" else None
