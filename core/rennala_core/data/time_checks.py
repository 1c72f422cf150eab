"""Checking that a column which was only guessed to be a trace's time behaves as one."""

import re
from contextlib import suppress

import numpy as np

from rennala_core.arrays import Array
from rennala_core.data.numbers import Numbers
from rennala_core.data.table import Table
from rennala_core.data.times import CLOCK, UNIX_ERA
from rennala_core.errors import InputError

TIME_NAME = re.compile(r"time|date|^(t|ts|ms|s|seconds?|secs?|minutes?|hours?)\b", re.IGNORECASE)


def check_guess(
    table: Table, numbers: Numbers, guess: int, value: int, rows: Array, times: Array
) -> None:
    """`times` are those of the `rows`, by the column `guess`."""
    rows, times = rows[~np.isnan(times)], times[~np.isnan(times)]
    if len(np.unique(times)) < len(times):
        _check_none_is_finer(table, numbers, guess, value, rows, times)
    if len(times) < 4:
        return
    (distinct, repeats), steps = np.unique(times, return_counts=True), np.diff(times)
    falls = steps < -np.ptp(times) / 2
    wraps = 0 < falls.sum() == (steps < 0).sum() <= len(times) / 5
    if len(times) >= 2 * len(distinct) and (len(distinct) < 10 or np.diff(distinct).min() >= 60):
        flaw = f"its {len(times):,} rows have only {len(distinct):,} different times"
    elif wraps and numbers.is_numeric(guess) and np.nanmax(numbers.read(guess)) < UNIX_ERA[0]:
        flaw = f"the times start again at line {table.lines[rows[falls.argmax() + 1]]}"
    else:
        return
    others = set(range(len(table.names))) - {guess, value}
    if not any(_tells_apart(table, column, rows, times, repeats.max()) for column in others):
        name = table.names[guess]
        raise InputError(
            f"{table.path}: {flaw} in {name!r}; set interval to the seconds between rows, or set "
            f"time_column: to {name!r}, if rows are to be sorted and averaged by it"
        )


def _check_none_is_finer(
    table: Table, numbers: Numbers, guess: int, value: int, rows: Array, times: Array
) -> None:
    """Rows of one time are averaged, which is wrong if another column has them follow in turn."""
    ties = np.diff(times) == 0
    for column, name in enumerate(table.names):
        if column in (guess, value):
            continue
        cells = np.array(table.columns[column])[rows]
        is_time = bool(CLOCK.search(cells[0]))
        if not is_time and TIME_NAME.search(name):
            with suppress(InputError):  # a duration, such as a response's time, does not only rise
                is_time = bool((np.diff(numbers.read(column)[rows]) >= 0).all())
        if is_time and (cells[1:] != cells[:-1])[ties].any():
            raise InputError(
                f"{table.path}: rows with the same {table.names[guess]!r} would be averaged, "
                f"although {name!r} tells them apart; set time_column to one of the two, or leave "
                "out a time_format that fits only the first"
            )


def _tells_apart(table: Table, column: int, rows: Array, times: Array, most: int) -> bool:
    """Whether it says which of a few things, such as GPUs, each of the rows of one time is of."""
    name = table.names[column]
    if most == 1 or TIME_NAME.search(name) or "day" in name.lower():
        return False
    cells = [table.columns[column][row] for row in rows.tolist()]
    pairs = set(zip(cells, times.tolist(), strict=True))
    return len(set(cells)) == most < len(rows) == len(pairs)
