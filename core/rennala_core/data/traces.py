"""A machine's history as samples in time order: a series of values, or a count of machines alive.

Rows are sorted by time, and the first is at t = 0. A row with no value or no time is skipped, so
across a gap the last value holds. Rows with the same time are averaged.
"""

import json
import re
from collections.abc import Mapping
from functools import lru_cache
from itertools import combinations
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from rennala_core.arrays import Array
from rennala_core.data.cells import readings
from rennala_core.data.formats import read_file, table_of
from rennala_core.data.numbers import Numbers
from rennala_core.data.prometheus import parse_prometheus
from rennala_core.data.table import Table
from rennala_core.data.time_checks import TIME_NAME, check_guess
from rennala_core.data.times import UNIX_ERA, read_times, with_day_and_clock_joined
from rennala_core.errors import InputError, suggest

Where: TypeAlias = Mapping[str, object]  # a column's name, and the value that picks rows


class Samples(NamedTuple):
    times: Array
    values: Array


class Layout(NamedTuple):
    """How to read a file. None means "work it out"."""

    column: str | int | None
    time_column: str | int | None
    interval: float | None
    time_format: str | None
    decimal: str | None


def read_series(path: Path, layout: Layout, where: Where) -> Samples:
    source = _open(path, layout)
    return source if isinstance(source, Samples) else source.series(where)


def read_pool(path: Path, layout: Layout, where: Where) -> Samples:
    source = _open(path, layout)
    return source if isinstance(source, Samples) else source.log(where) or source.series(where)


def _open(path: Path, layout: Layout) -> "Samples | _Sheet":
    status = path.stat() if path.exists() else None
    return _read(path, layout, status and (status.st_mtime_ns, status.st_size))


@lru_cache(maxsize=4)  # many groups may each take their own rows of one file
def _read(path: Path, layout: Layout, version: object) -> "Samples | _Sheet":
    content = read_file(path)
    if not isinstance(content, str) or not content.lstrip().startswith("{"):
        return _Sheet(table_of(content, path), layout)
    if '"resultType"' in content:
        layout = layout._replace(column="value", time_column="time", time_format="s")
        return _Sheet(parse_prometheus(content, path), layout, one_series=True)
    return _from_json(content, path, layout.interval)


def _from_json(text: str, path: Path, interval: float | None) -> Samples:
    try:
        document = json.loads(text)
        gap = interval or float(document["metadata"]["gap_seconds"])
        values = np.array(document["data"], float)
        if values.ndim != 1 or not 0 < gap < np.inf or np.isinf(values).any():
            raise ValueError("the gap must be positive, and the data a list of numbers")
    except (ValueError, KeyError, TypeError, RecursionError, OverflowError) as error:
        raise InputError(
            f'{path}: should look like {{"metadata": {{"gap_seconds": 300}}, "data": [4, 3]}} '
            f"({type(error).__name__}: {error})"
        ) from None
    return _in_order(gap * np.arange(len(values)), values, path)


def _in_order(times: Array, values: Array, path: Path) -> Samples:
    known = ~np.isnan(times) & ~np.isnan(values)
    if not known.any():
        raise InputError(f"{path}: has no row with both a time and a value")
    times, group = np.unique(times[known], return_inverse=True)
    return Samples(times - times[0], np.bincount(group, values[known]) / np.bincount(group))


class _Sheet:
    def __init__(self, table: Table, layout: Layout, one_series: bool = False) -> None:
        """With `one_series`, rows of one time are different things, and are not averaged."""
        table = self._table = with_day_and_clock_joined(table, layout.time_format)
        self._one_series = one_series
        self._layout = layout
        self._numbers = Numbers(table, layout.decimal)
        self._time_column = self._find_time_column()
        self._columns: dict[int, Array] = {}
        self._indexes: dict[int, dict[str | float, list[int]]] = {}

    def series(self, where: Where) -> Samples:
        rows, column = self._select(where), self._find_value_column(where)
        if column not in self._columns:
            self._columns[column] = self._numbers.read(column)
        times = self._times(rows, "s")
        if self._one_series and len(np.unique(times)) < len(times):
            raise InputError(
                f"{self._table.path}: holds several series; pick one with where, by its labels: "
                + ", ".join(self._table.names[2:])
            )
        if self._layout.time_column is None and self._time_column is not None:
            check_guess(self._table, self._numbers, self._time_column, column, rows, times)
        return _in_order(times, self._columns[column][rows], self._table.path)

    def log(self, where: Where) -> Samples | None:
        """Rows of a time, "add" or "remove", and a machine's name. None if it is not such a log."""
        table, rows = self._table, self._select(where)
        verb = next(
            (i for i, c in enumerate(table.columns) if c[0].lower() in ("add", "remove")), None
        )
        if verb is None:
            return None
        name = next(
            (i for i in range(len(table.columns)) if i not in (verb, self._time_column)), None
        )
        if name is None:
            raise InputError(
                f"{table.path}: a log needs a time, add or remove, and a machine's name"
            )
        times, alive, counts = self._times(rows, "s" if table.has_header else "ms"), set(), {}
        for position in np.argsort(times, kind="stable"):
            row = rows[position]
            match table.columns[verb][row].lower():
                case "add":
                    alive.add(table.columns[name][row])
                case "remove":
                    alive.discard(table.columns[name][row])
                case _:
                    raise table.error(row, verb, 'should be "add" or "remove"')
            counts[times[position]] = len(alive)
        return _in_order(np.array(list(counts)), np.array(list(counts.values()), float), table.path)

    def _times(self, rows: Array, plain_unit: str) -> Array:
        column, layout = self._time_column, self._layout
        if column is None or layout.interval:
            return np.arange(len(rows)) * (layout.interval or 1.0)
        if column not in self._columns:
            times = read_times(self._table, self._numbers, column, layout.time_format, plain_unit)
            self._columns[column] = times
        selected: Array = self._columns[column][rows]
        return selected

    def _find_time_column(self) -> int | None:
        table, layout = self._table, self._layout
        if layout.time_column is not None:
            return table.find(layout.time_column, "time_column")
        taken = None if layout.column is None else table.find(layout.column, "column")
        others = [i for i in range(len(table.names)) if i != taken]
        named = [i for i in others if TIME_NAME.search(table.names[i])]
        joined = [i for i, j in combinations(others, 2) if table.columns[i] is table.columns[j]]
        if named and re.fullmatch(r"(?i)hours?|minutes?", table.names[named[0]]):  # of the day
            named.sort(key=lambda i: not self._is_unix_time(i))
        named = joined or named
        if len(table.names) == 1 or (layout.interval and not named):
            return None
        if named or (others[0] == 0 and (not table.has_header or len(table.names) == 2)):
            return (named or others)[0]
        raise InputError(f"{table.path}: set time_column or interval; {suggest('', table.names)}")

    def _is_unix_time(self, column: int) -> bool:
        first = next(iter(readings(self._table.columns[column][0])[0].values()), 0.0)
        return UNIX_ERA[0] < first < UNIX_ERA[1]

    def _find_value_column(self, where: Where) -> int:
        table = self._table
        if self._layout.column is not None:
            return table.find(self._layout.column, "column")
        taken = {self._time_column, *(table.find(name, "where") for name in where)}
        others = [i for i in range(len(table.names)) if i not in taken]
        numeric = [i for i in others if self._numbers.is_numeric(i)] or others
        if len(numeric) != 1:
            names = [table.names[i] for i in numeric] or table.names
            raise InputError(
                f"{table.path}: set column to the one with the power; {suggest('', names)}"
            )
        return numeric[0]

    def _select(self, where: Where) -> Array:
        rows = np.arange(len(self._table.lines))
        for name, wanted in where.items():
            column = self._table.find(name, "where")
            if column not in self._indexes:
                index = self._indexes[column] = {}
                for row, cell in enumerate(self._table.columns[column]):
                    index.setdefault(_key(cell), []).append(row)
            matching = np.array(self._indexes[column].get(_key(str(wanted)), []), int)
            rows = matching if len(where) == 1 else np.intersect1d(rows, matching)
            if not len(rows):
                present = dict.fromkeys(self._table.columns[column])
                raise InputError(
                    f"{self._table.path}: no row is left where {name} = {wanted!r}; "
                    f"{suggest(str(wanted), present)}"
                )
        return rows


def _key(cell: str) -> str | float:
    """So that `index = 0` finds "0" and "0.0"."""
    return next(iter(readings(cell)[0].values()), cell.casefold())
