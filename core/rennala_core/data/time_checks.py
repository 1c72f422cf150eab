"""Checking that a column which was only guessed to be a trace's time behaves as one."""

import re

import numpy as np

from rennala_core.arrays import Array
from rennala_core.data.numbers import Numbers
from rennala_core.data.table import Table
from rennala_core.data.times import UNIX_ERA
from rennala_core.errors import InputError

TIME_NAME = re.compile(r"time|date|^(t|ts|ms|s|seconds?|secs?|minutes?|hours?)\b", re.IGNORECASE)


def check_guess(
    table: Table, numbers: Numbers, guess: int, value: int, rows: Array, times: Array
) -> None:
    """`times` are those of the `rows`, by the column `guess`."""
    rows, times = rows[~np.isnan(times)], times[~np.isnan(times)]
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


def _tells_apart(table: Table, column: int, rows: Array, times: Array, most: int) -> bool:
    """Whether it says which of a few things, such as GPUs, each of the rows of one time is of."""
    name = table.names[column]
    if most == 1 or TIME_NAME.search(name) or "day" in name.lower():
        return False
    cells = [table.columns[column][row] for row in rows.tolist()]
    pairs = set(zip(cells, times.tolist(), strict=True))
    return len(set(cells)) == most < len(rows) == len(pairs)
