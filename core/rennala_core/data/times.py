"""A table's column of times, as seconds: plain numbers, Unix time, or dates."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np

from rennala_core.arrays import Array
from rennala_core.data.cells import is_missing
from rennala_core.data.numbers import Numbers
from rennala_core.data.table import Table
from rennala_core.errors import InputError

UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNIT_WORDS = {
    "ns": "ns|nanos(econds)?",
    "us": "us|µs|micros(econds)?",
    "ms": "ms|msecs?|millis(econds)?",
    "min": "mins?|minutes?",
    "h": "h|hours?",
    "d": "days?",
}
UNIX_ERA = (9e8, 4.2e9)  # 1998 to 2103, in seconds
_DAY_AND_MONTH = re.compile(r"(?<![\d:./-])(\d\d?)([./-])(\d\d?)\2\d\d")
_SPREADSHEET_ERA = (35_000, 60_000)  # 1995 to 2064, in days
_SPREADSHEET_DAY = re.compile(r"([345]\d{4})([.,]0*)?")
_DAY = re.compile(r"\d{1,4}([./ -])(\d\d?|[A-Za-z]{3,9})\1\d{1,4}|[A-Za-z]{3,9} \d\d?,? \d{4}")
_COMPACT_DAY = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)")
CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp][Mm])?")
_ANY_DAY = datetime(2000, 1, 1)


def read_times(
    table: Table, numbers: Numbers, column: int, time_format: str | None, plain_unit: str = "s"
) -> Array:
    """`time_format` is a unit or a strptime pattern. NaN stands for a missing time."""
    if time_format in UNITS or (time_format is None and numbers.is_numeric(column)):
        values = numbers.read(column)
        name = f"{table.names[column]} {table.units.get(column, '')}"
        unit = time_format or _unit_of(values, name) or _unit_of_dates(table, column, values)
        # Subtracting first keeps the digits that Unix time leaves for fractions of a second.
        seconds: Array = (values - np.nanmin(values, initial=np.inf)) * UNITS[unit or plain_unit]
        return seconds.round(3) if unit == "d" else seconds  # a spreadsheet's are no finer
    cells = table.columns[column]
    parse = _pattern_parser(time_format) if time_format else _date_parser(table, column)
    dates: dict[str, datetime] = {}
    for row, cell in enumerate(cells):
        if cell not in dates and not is_missing(cell):
            try:
                date = parse(cell)
                date.utcoffset()  # which raises for a zone that cannot exist
            except (ValueError, ArithmeticError, re.error):
                problem = 'is not a time; correct it, or set time_format, as in "%d/%m/%Y %H:%M"'
                raise table.error(row, column, problem) from None
            dates[cell] = date if date.tzinfo else date.replace(tzinfo=UTC)
    first = min(dates.values(), default=_ANY_DAY)
    times = np.array([(dates[c] - first).total_seconds() if c in dates else np.nan for c in cells])
    if first.date() == _ANY_DAY.date() and len(back := np.flatnonzero(np.diff(times) < -43_200)):
        raise table.error(back[0] + 1, column, "seems to be on the next day; add the dates")
    return times


def _unit_of(values: Array, name: str) -> str | None:
    """Unix time is known by its size, whatever the header says."""
    known = values[~np.isnan(values)]
    for unit in ("s", "ms", "us", "ns") if len(known) else ():
        if UNIX_ERA[0] < known.min() * UNITS[unit] and known.max() * UNITS[unit] < UNIX_ERA[1]:
            return unit
    words = re.findall(r"[^\W\d_]+", name.lower())
    return next(
        (u for u, form in _UNIT_WORDS.items() if any(re.fullmatch(form, w) for w in words)), None
    )


def _unit_of_dates(table: Table, column: int, values: Array) -> str | None:
    """A spreadsheet's date is a number of days since 1900."""
    known, name = np.unique(values[~np.isnan(values)]), table.names[column].lower()
    if len(known) < 2 or re.search(r"\b(s|secs?|seconds?)\b", name.replace("_", " ")):
        return None
    in_range = _SPREADSHEET_ERA[0] < known[0] and known[-1] < _SPREADSHEET_ERA[1]
    if in_range and "date" in name:
        return "d"
    if in_range and np.median(np.diff(known)) < 0.05:
        problem = 'may be days, as a spreadsheet keeps dates; set time_format = "d" or "s"'
    elif "date" in name and re.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d(\d\d){0,3}", f"{known[0]:.0f}"):
        problem = 'looks like a date without separators; set time_format, as in "%Y%m%d"'
    else:
        return None
    raise table.error(int(np.nanargmin(values)), column, problem)


def with_day_and_clock_joined(table: Table, time_format: str | None) -> Table:
    """If one column has dates alone and another has times of day, both get the two together."""
    if time_format and not ("%d" in time_format and re.search("%[HI]", time_format)):
        return table
    days, clocks = (
        [i for i, cells in enumerate(table.columns) if form.fullmatch(cells[0])]
        for form in (_DAY, CLOCK)
    )
    columns = list(table.columns)
    for i, name in enumerate(table.names) if clocks and not days else ():
        if "date" in name.lower() and _SPREADSHEET_DAY.fullmatch(columns[i][0]):
            columns[i], days = list(map(_from_spreadsheet, columns[i])), [i]
        elif "date" in name.lower() and not time_format and _COMPACT_DAY.fullmatch(columns[i][0]):
            columns[i], days = [_COMPACT_DAY.sub(r"\1-\2-\3", c) for c in columns[i]], [i]
    if len(days) != 1 or not clocks:
        return table
    pairs = zip(columns[days[0]], columns[clocks[0]], strict=True)
    joined = ["" if is_missing(day) or is_missing(time) else f"{day} {time}" for day, time in pairs]
    columns[days[0]] = columns[clocks[0]] = joined
    return replace(table, columns=columns)


def _from_spreadsheet(cell: str) -> str:
    day = _SPREADSHEET_DAY.fullmatch(cell)
    return f"{datetime(1899, 12, 30) + timedelta(int(day[1])):%Y-%m-%d}" if day else cell


def _pattern_parser(pattern: str) -> Callable[[str], datetime]:
    return lambda cell: datetime.strptime(cell, pattern)


def _date_parser(table: Table, column: int) -> Callable[[str], datetime]:
    from dateutil import parser

    general = partial(parser.parse, dayfirst=_is_day_first(table, column), default=_ANY_DAY)

    def parse(cell: str) -> datetime:
        with suppress(ValueError):
            return datetime.fromisoformat(cell.replace("/", "-"))
        return general(cell)

    return parse


def _is_day_first(table: Table, column: int) -> bool:
    found = (_DAY_AND_MONTH.search(cell) for cell in table.columns[column])
    pairs = {(int(match[1]), int(match[3]), match[2]) for match in found if match}
    if any(first > 12 or mark == "." for first, _, mark in pairs):
        return True
    if len(pairs) > 1 and all(second <= 12 for _, second, _ in pairs):
        raise InputError(
            f"{table.path}: the dates in {table.names[column]!r}, such as "
            f"{table.columns[column][0]!r}, may have the day or the month first; "
            'set time_format, as in "%d/%m/%Y %H:%M"'
        )
    return False
